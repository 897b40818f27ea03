"""All that guards money, or touches Ocean's private names.

Any sampler may turn out to be paid for, may fail, and may have a budget, so `search`, `pricing`,
`faults` and `budget` serve them all. `meter`, `cloud` and `threads` patch or bypass other people's
code, and are imported only for a paid sampler. `kernel` is a shortcut for simulated annealing.
"""
