"""A user's training function as an entry."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import gymnasium as gym

from qaoi_bench import older_releases
from qaoi_bench.suite.file_watch import Digests, digest_of, digest_of_bytes, name_of, watching_files
from qaoi_bench.suite.held_values import held_values
from qaoi_bench.suite.task_env import task_env
from qaoi_bench.suite.trained import HandIn, Trained
from qaoi_bench.suite.user_code import Script, check_names, imports_of, modules_apart
from qaoi_bench.suite.wrapper_watch import WrapperWatch
from qaoi_gym import InputError, Scenario

_HOW = {"env", "takes", "gives", "deterministic"}
_HAND_IN = "hand_in"


@dataclass(frozen=True)
class UsersAgent:
    """A user's training function: `function` itself, or `function_name` in `script`.

    `home` is the folder of its file. `values` are the digests of what it refers to that is in no watched file.
    """

    name: str
    function_name: str
    num_envs: int | None
    arguments: dict[str, Any]
    home: Path
    values: dict[str, str] = field(default_factory=dict)
    function: Callable[..., Any] | bytes | None = field(default=None, repr=False)
    script: Script | None = field(default=None, repr=False)

    @classmethod
    def of(cls, given: Any, name: str | None, num_envs: int | None, arguments: dict[str, Any]) -> Self:
        if isinstance(given, str):
            where, _, function_name = given.rpartition(":")
            if where.endswith(".py") or Path(f"{where}.py").is_file():
                path = Path(where if where.endswith(".py") else f"{where}.py")
                script = _checked_script(path, function_name, arguments)
                return cls(name or path.stem, function_name, num_envs, arguments, path.resolve().parent, script=script)
            given = _function_in(importlib.import_module(where), function_name, where)
        if not callable(given):
            raise InputError(
                f"agent is {given!r}; give a function train(env, budgets, seed, steps), or module:function"
            )
        _check_arguments(given, arguments)
        if (file := _file_of(given)) is not None:
            check_names(file.read_bytes(), file.parent)
        home = file.parent if file else Path.cwd()
        function_name = getattr(_inner(given), "__name__", type(given).__name__)
        return cls(name or function_name, function_name, num_envs, arguments, home, held_values(given), given)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the function apart, so that a worker unpickles it only while it watches the imports."""
        import cloudpickle

        return vars(self) | ({"function": cloudpickle.dumps(self.function)} if callable(self.function) else {})

    @property
    def fingerprint(self) -> str:
        """The digest by which format version 1 knew this entry's runs."""
        return older_releases.fingerprint(self.script, self.function_name, self.function, _file_of(self.function))

    def imported_files(self) -> Digests:
        """The files that its import statements lead to, for a run that recorded none."""
        path = _file_of(self.function) if self.script is None else Path(self.script.path)
        if path is None:
            return {}
        files = [path, *(file for own in imports_of(path.read_bytes(), self.home).values() for file in own)]
        return {name_of(file, self.home): digest_of(file) for file in files}

    def settings(self, scenario: Scenario) -> dict[str, Any]:
        return self.arguments | ({} if self.num_envs is None else {"num_envs": self.num_envs})

    def identity(self) -> dict[str, Any]:
        return {"function": self.function_name, "num_envs": self.num_envs, "arguments": self.arguments}

    def unplayable(self, scenario: Scenario) -> str:
        return ""

    @contextlib.contextmanager
    def at_work(self) -> Iterator[Digests]:
        """Wrap the training and the scoring. On leaving, the digests are those of the files that they read."""
        with modules_apart(self.script), watching_files(self.home) as files:
            yield files
        if self.script is not None:
            files[Path(self.script.path).name] = digest_of_bytes(self.script.source)

    def train(self, scenario: Scenario, seed: int, steps: int, hand_in: HandIn | None = None) -> Trained:
        env = task_env(scenario, self.num_envs)
        function = self._loaded()
        watch = WrapperWatch()
        env.reset(seed=seed)

        def take(agent: object, **how: Any) -> None:
            if hand_in is not None:
                hand_in(agent, _how_to_score(agent, how, scenario, watch))

        with watch.watching():
            curve = {_HAND_IN: take} if _hands_in(function) else {}
            result = function(env, scenario.budgets, seed, steps, **self.arguments, **curve)
        agent, how = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
        return Trained(agent, _how_to_score(agent, how, scenario, watch))

    def _loaded(self) -> Callable[..., Any]:
        import cloudpickle

        if self.script is not None:
            return _function_in(self.script.load(), self.function_name, self.name)
        return self.function if callable(self.function) else cloudpickle.loads(self.function)


def _how_to_score(agent: object, how: Any, scenario: Scenario, watch: WrapperWatch) -> dict[str, Any]:
    if agent is None or not isinstance(how, dict) or how.keys() - _HOW:
        raise InputError(
            "the training function must return the agent, or (agent, {...}) with any of the keywords env, takes, "
            "gives and deterministic of evaluate"
        )
    # A model knows its env. Anything else saw the observations of the one that it was handed.
    if hasattr(agent, "get_env") or how.keys() & {"env", "takes"}:
        return how
    watch.check_unwrapped('return (agent, {"env": wrapped}), or say what it reads with {"takes": ...}')
    return how | {"env": gym.make("QAoI-v0", scenario=scenario)}


def _checked_script(path: Path, function_name: str, arguments: dict[str, Any]) -> Script:
    if not path.is_file():
        raise InputError(f"there is no file {path}; check the path")
    script = Script(str(path.resolve()), path.read_bytes())
    check_names(script.source, Path(script.path).parent)
    with modules_apart(script):
        _check_arguments(_function_in(script.load(), function_name, path.stem), arguments)
    return script


def _inner(function: Any) -> Any:
    return function.func if isinstance(function, functools.partial) else function


def _file_of(function: Any) -> Path | None:
    """The file that a function is in, or `None` for one that was typed at a prompt."""
    with contextlib.suppress(TypeError):
        path = Path(inspect.getfile(_inner(function))).resolve()
        return path if path.is_file() else None
    return None


def _function_in(module: Any, name: str, where: str) -> Callable[..., Any]:
    if not callable(function := getattr(module, name, None)):
        raise InputError(f"{where} has no function {name}; name the one that takes (env, budgets, seed, steps)")
    return function


def _hands_in(function: Callable[..., Any]) -> bool:
    return _HAND_IN in inspect.signature(function).parameters


def _check_arguments(function: Callable[..., Any], arguments: dict[str, Any]) -> None:
    if _HAND_IN in arguments:
        raise InputError(f"agent_args sets {_HAND_IN}, which the benchmark gives itself; leave it out")
    try:
        curve = {_HAND_IN: None} if _hands_in(function) else {}
        inspect.signature(function, follow_wrapped=False).bind("env", "budgets", "seed", "steps", **arguments, **curve)
    except TypeError as error:
        raise InputError(
            f"the training function cannot be called with (env, budgets, seed, steps) and agent_args: {error}; "
            "make its parameters and --agent-args agree"
        ) from None
