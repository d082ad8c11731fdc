"""Run the command line as `python -m labrtn`."""

from labrtn.cli import main

if __name__ == "__main__":
    main()
