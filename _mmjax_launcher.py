"""Starts the `mmjax` command. It is outside the package so as to run before JAX is imported."""

import signal


def main() -> int:
    # Python's own handler prints a traceback, and first waits for compiled code to return, which
    # can take minutes. A signal that the parent process has chosen to ignore stays ignored.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    from mmjax._reports import command_line

    return command_line.main()
