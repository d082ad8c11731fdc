"""Runs TSP, Keithley's dialect of Lua, against a tree of an instrument's attributes and functions.

The 2600B model supplies the tree, with paths such as `smua.source.levelv`. Each script is a Lua coroutine, so
it can pause in `delay` or in a measurement while simulated time passes. A script sees only that tree and
Lua's pure functions: no files, no modules and no Python.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from labrtn.sim.instruments.model import RefusedError

SYNTAX_ERROR, RUNTIME_ERROR = -285, -286

_MAX_MEMORY = 64 * 2**20  # bytes

# The Lua side. It gets four hooks into Python, and turns a global name such as `smua` into a proxy table (a
# node) whose reads, writes and calls go to those hooks. It returns `start` and `resume`, for a script.
_PRELUDE = """
local get, set, call, finish = ...
local paths, nodes = {}, {}

local function results(code, waits, ...)
    if code ~= 0 then error(code, 0) end
    if not waits then return ... end
    coroutine.yield()
    return results(finish())
end

local function plain(value, ...)  -- a node goes to Python as its path
    local kind = type(value)
    local given = paths[value] or (kind == "table" or kind == "function") and kind or value
    if select("#", ...) == 0 then return given end
    return given, plain(...)
end

local function lookup(path)
    if nodes[path] then return nodes[path] end
    local kind, value = results(get(path))
    if kind == "function" then
        nodes[path] = function(...)
            if select("#", ...) == 0 then return results(call(path)) end
            return results(call(path, plain(...)))
        end
    elseif kind == "node" then
        nodes[path] = setmetatable({}, {
            __index = function(_, key) return lookup(path .. "." .. key) end,
            __newindex = function(_, key, new) results(set(path .. "." .. key, plain(new))) end,
        })
        paths[nodes[path]] = path
    end
    return nodes[path] or value
end

local globals = {math = math, ipairs = ipairs, pairs = pairs, tonumber = tonumber, type = type}
setmetatable(globals, {__index = function(_, name) return lookup(name) end})

local function start(text)
    local chunk = string.byte(text) ~= 27 and loadstring(text)  -- 27 begins compiled code
    return chunk and {coroutine.create(setfenv(chunk, globals))} or nil
end

local function resume(job)
    debug.sethook(job[1], function() error("a loop that never waits", 0) end, "", 1e7)
    local ok, problem = coroutine.resume(job[1])
    return ok, problem, coroutine.status(job[1]) == "dead"
end

return start, resume
"""


@dataclass(frozen=True)
class Deferred:
    """The result of a function that takes time. The script pauses until `until`, and then gets `result()`."""

    until: float
    result: Callable[[], Any] = lambda: None


@dataclass(frozen=True)
class Attribute:
    """A value that a script can read, and also write if it has a `set`."""

    get: Callable[[], Any]
    set: Callable[[Any], None] | None = None


Tree = dict[str, Any]  # by dotted path: an Attribute, a function, or a constant


class Interpreter:
    """A Lua runtime that runs one script at a time.

    `item` returns one entry of the table at a path, such as a buffer's readings.
    """

    def __init__(self, tree: Tree, item: Callable[[str, int], Any]) -> None:
        from lupa.lua51 import LuaRuntime

        self._tree, self._item = tree, item
        self._waiting = Deferred(0.0)  # what the paused script waits for
        parts = (path.split(".") for path in tree)
        self._nodes = {".".join(keys[:depth]) for keys in parts for depth in range(1, len(keys))}
        self._lua = LuaRuntime(
            unpack_returned_tuples=True, register_eval=False, register_builtins=False, max_memory=_MAX_MEMORY
        )
        hooks = (
            self._for_lua(hook) for hook in (self._get, self._set, self._call, lambda: self._waiting.result())
        )
        self._start, self._resume = self._lua.execute(_PRELUDE, *hooks)
        self._job: Any = None

    @property
    def busy_until(self) -> float | None:
        """The time at which the paused script continues, or None if no script is running."""
        return None if self._job is None else self._waiting.until

    def run(self, text: str) -> None:
        """Run a script until it pauses or ends. Raise `RefusedError` if it fails."""
        self._job = self._start(text)
        if self._job is None:
            raise RefusedError(SYNTAX_ERROR)
        self.resume()

    def resume(self) -> None:
        ok, problem, ended = self._resume(self._job)
        if ended:
            self._job = None
        if not ok:
            raise RefusedError(problem if isinstance(problem, int) else RUNTIME_ERROR)

    def abort(self) -> None:
        self._job = None

    def _for_lua(self, hook: Callable[..., Any]) -> Callable[..., tuple[Any, ...]]:
        """Wrap a function, so that it gives Lua an error code, whether to pause, and then its results."""

        def wrapper(*arguments: Any) -> tuple[Any, ...]:
            try:
                result = hook(*arguments)
            except RefusedError as refusal:
                return refusal.code, False
            except (TypeError, KeyError, ValueError, OverflowError):  # the script gave a wrong argument
                return RUNTIME_ERROR, False
            if isinstance(result, Deferred):
                self._waiting = result
                return 0, True
            if result is None:
                return 0, False
            results = result if isinstance(result, tuple) else (result,)
            return 0, False, *results

        return wrapper

    def _get(self, path: str) -> tuple[str, Any]:
        """Return whether a path is a value, a function or a node of the tree, and the value if it has one."""
        parent, _, key = path.rpartition(".")
        entry = self._tree.get(path)
        if key.isdigit():
            return "value", self._item(parent, int(key))
        if path in self._nodes:
            return "node", None
        if isinstance(entry, Attribute):
            return "value", entry.get()
        return ("function", None) if callable(entry) else ("value", entry)

    def _set(self, path: str, value: Any) -> None:
        entry = self._tree.get(path)
        if not (isinstance(entry, Attribute) and entry.set):
            raise RefusedError(RUNTIME_ERROR)
        entry.set(value)

    def _call(self, path: str, *arguments: Any) -> Any:
        return self._tree[path](*arguments)
