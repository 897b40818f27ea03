"""For people who study annealers: QEPI's QUBOs as a benchmark set, and its control samplers."""
