"""`python -m qepi_agents` is the `qepi` command."""

from qepi_agents.cli import main

if __name__ == "__main__":
    main()
