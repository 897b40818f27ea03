"""`python -m benchmarks.held`"""

from benchmarks import running
from benchmarks.held.grids import grids
from benchmarks.held.runs import car, chip, paper, pole

main = running.command_of(
    [car, paper, chip, pole, grids], "Measure held actions: the parts named, or all of them."
)

if __name__ == "__main__":
    main()
