"""`python -m mmjax` is the `mmjax` command."""

import sys

from ._reports.command_line import main

if __name__ == "__main__":
    sys.exit(main())
