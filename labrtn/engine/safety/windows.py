"""Keeps a Windows process alive until the bench is safe, when its console closes or the user logs off.

`labrtn.engine.safety.stopping` imports it on Windows only. Windows ends the process as soon as an event's
handler returns, so the handlers here ask the run to stop and then wait. This has run only under Wine.
"""

import ctypes
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import wintypes

assert sys.platform == "win32"

WINDOW_TITLE = "labrtn {pid}"

_THREAD_TIMEOUT = 10  # seconds to wait for the window's thread to start or to end
# These constants have the names and the values of the Win32 API.
_CTRL_CLOSE_EVENT, _CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT = 2, 5, 6
_WM_CLOSE, _WM_QUERYENDSESSION, _WM_ENDSESSION, _WM_QUIT = 0x10, 0x11, 0x16, 0x12
_ENDSESSION_LOGOFF = 0x80000000
_GWLP_WNDPROC = -4

_CONSOLE_EVENTS = {
    _CTRL_CLOSE_EVENT: "the closing of its console",
    _CTRL_LOGOFF_EVENT: "a logoff",
    _CTRL_SHUTDOWN_EVENT: "a shutdown or restart",
}
_FIRST, _USUAL, _LAST = 0x3FF, 0x280, 0x100  # places in the order in which Windows ends applications

_ConsoleHandler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
_MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
_WindowProcedure = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)

_kernel32, _user32 = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
_user32.CreateWindowExW.restype = wintypes.HWND
_user32.CreateWindowExW.argtypes = (
    *(wintypes.DWORD, wintypes.LPCWSTR, wintypes.LPCWSTR, wintypes.DWORD),
    *[ctypes.c_int] * 4,
    *[wintypes.HANDLE] * 4,
)
_user32.DefWindowProcW.restype, _user32.DefWindowProcW.argtypes = wintypes.LPARAM, _MESSAGE
_user32.SetWindowLongPtrW.argtypes = wintypes.HWND, ctypes.c_int, _WindowProcedure
_user32.ShutdownBlockReasonCreate.argtypes = wintypes.HWND, wintypes.LPCWSTR
_user32.DestroyWindow.argtypes = (wintypes.HWND,)


@contextmanager
def delaying_exit(stop: Callable[[str], None], *, last: bool) -> Iterator[None]:
    """If Windows is about to end this process, call `stop` with the cause, and wait for the block to end.

    At a logoff or a restart, the process is among the first to be told, or with `last` among the last.
    """
    finished, ready = threading.Event(), threading.Event()

    def hold(cause: str) -> None:
        stop(cause)
        finished.wait()

    def on_console_event(event: int) -> bool:
        if event in _CONSOLE_EVENTS:
            hold(_CONSOLE_EVENTS[event])
        return event in _CONSOLE_EVENTS  # Ctrl-C and Ctrl-Break go on to Python's signals

    handler = _ConsoleHandler(on_console_event)
    window = threading.Thread(target=_keep_window, args=(hold, ready), name="labrtn-window", daemon=True)
    window.start()
    ready.wait(_THREAD_TIMEOUT)
    _kernel32.SetProcessShutdownParameters(_LAST if last else _FIRST, 0)
    _kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        finished.set()
        _kernel32.SetConsoleCtrlHandler(handler, False)
        _kernel32.SetProcessShutdownParameters(_USUAL, 0)
        _user32.PostThreadMessageW(window.native_id, _WM_QUIT, 0, 0)
        window.join(_THREAD_TIMEOUT)


def _keep_window(hold: Callable[[str], None], ready: threading.Event) -> None:
    """Run a hidden window, and call `hold` when it is told to end.

    A process that has loaded user32, as VISA does, learns of a logoff only through a window.
    """

    def on_message(window: int, message: int, ending: int, flags: int) -> int:
        if message == _WM_QUERYENDSESSION:
            return 1  # a refusal makes Windows offer "shut down anyway", which gives no time at all
        if message == _WM_ENDSESSION and ending:
            _user32.ShutdownBlockReasonCreate(window, "labrtn is switching the instruments off.")
            hold(_CONSOLE_EVENTS[_CTRL_LOGOFF_EVENT if flags & _ENDSESSION_LOGOFF else _CTRL_SHUTDOWN_EVENT])
        elif message == _WM_CLOSE:  # as `taskkill` sends it
            hold("a request to close")
        else:
            return int(_user32.DefWindowProcW(window, message, ending, flags))
        return 0

    title, message = WINDOW_TITLE.format(pid=os.getpid()), wintypes.MSG()
    window = _user32.CreateWindowExW(0, "STATIC", title, 0, 0, 0, 0, 0, None, None, None, None)
    procedure = _WindowProcedure(on_message)  # must outlive the window
    _user32.SetWindowLongPtrW(window, _GWLP_WNDPROC, procedure)
    if not window:
        logging.getLogger("labrtn").warning(
            "labrtn: no hidden window could be created, so a logoff would leave the bench on"
        )
    ready.set()
    while window and _user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
        _user32.DispatchMessageW(ctypes.byref(message))
    _user32.DestroyWindow(window)
