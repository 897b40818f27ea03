"""`export_onnx`: a policy as a file that runs without this package."""
