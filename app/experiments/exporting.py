"""Write a model as an LP, MPS or NL file."""

import contextlib
import io
import re
import tempfile
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.modeling import unique_component_name
from pyomo.opt import WriterFactory

from roadopt.experiments.problems import Function, build_model, check_options, function_reader, model_function
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError
from roadopt.instances.files import write_files
from roadopt.result import Folder
from roadopt.solvers.backends.matrix import Matrix, NonlinearError, active_objective

# CBC reads 100 characters, and the writers add a prefix and a suffix.
_LONGEST_NAME = 80
# What a reader of LP files would take for a keyword or the start of a number.
_RESERVED = re.compile(
    r"[\d.(]|inf|nan|e\d|(e|st|subject|such|free|end|sos|bounds?|bin(ary|aries)?|gen(erals?)?|int(egers?)?|semis?"
    r"|(min|max)(imi[sz]e|imum)?|rhs|ranges?|name|rows|columns|objsense|one_var_constant)$",
    re.IGNORECASE,
)


def export(
    problem: str | Function | pyo.Block,
    instance: Instance | Folder | None = None,
    *,
    out: Folder,
    minimize: bool = False,
    trips: Folder | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Mapping[str, Any] | None = None,
    **options: Any,
) -> list[Path]:
    """Write a problem's model, or any Pyomo model, in the format that `out` ends in. Returns the files written.

    `options` are those of the model's builder, and `customize`. `minimize` negates an objective that is maximised,
    for readers that know no other sense. An NL file has its names in a `.row` and a `.col` file beside it.
    """
    path = Path(out)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("lp", "mps", "nl"):
        raise InputError(f"{out}: the name must end in .lp, .mps or .nl")
    targets = [path, *(path.with_suffix(suffix) for suffix in (".row", ".col") if kind == "nl")]
    _check_targets(targets, [instance, trips])
    if instance is None and any(given is not None for given in (trips, columns, assume)):
        raise InputError("trips, columns and assume need an instance")
    city = None if instance is None else load(instance, trips, columns=columns, assume=assume)
    model = _to_write(_model(problem, city, options), minimize)
    with _named_plainly(model):
        texts = _nl(model) if kind == "nl" else [_linear(model, kind)]
    write_files(path.parent, {target.name: text.encode() for target, text in zip(targets, texts, strict=True)})
    return targets


def _check_targets(targets: Iterable[Path], inputs: Iterable[object]) -> None:
    sources = [Path(given) for given in inputs if isinstance(given, str | PathLike)]
    sources += [Path(one.name) for given in inputs if isinstance(given, Instance) for one in given.read_from.values()]
    for target in filter(Path.exists, targets):
        if target.is_dir():
            raise InputError(f"{target}: is a folder")
        if any(source.exists() and target.samefile(source) for source in sources):
            raise InputError(f"{target}: is an input; choose another name")


def _model(problem: Any, instance: Instance | None, options: dict[str, Any]) -> pyo.Block:
    if isinstance(problem, pyo.Block):
        if instance is not None or options:
            raise InputError("a model that is already built takes no instance and no options")
        return problem
    read = function_reader(Path())
    function = model_function(read(problem))
    arguments = {name: read(value) for name, value in options.items()}
    arguments |= {} if instance is None else {"instance": instance}
    check_options(function, arguments, ["customize"])
    return build_model(function, arguments)


def _to_write(model: pyo.Block, minimize: bool) -> pyo.Block:
    """The model, or a copy with the objective that the file needs."""
    objective = active_objective(model)
    if objective is not None and (objective.is_minimizing() or not minimize):
        return model
    copy = model.clone()
    if objective is None:
        copy.add_component(unique_component_name(copy, "no_objective"), pyo.Objective(expr=0))
    else:
        objective = active_objective(copy)
        objective.expr, objective.sense = -objective.expr, pyo.minimize
    return copy


@contextlib.contextmanager
def _named_plainly(model: pyo.Block) -> Iterator[None]:
    """The writers put the model's name in the file as it is."""
    name = model.local_name
    model.name = _legal(name)
    try:
        yield
    finally:
        model.name = name


def _linear(model: pyo.Block, kind: str) -> str:
    try:
        sense = Matrix.of(model).sense
    except NonlinearError as error:
        cause = str(error).removesuffix(", which this solver needs")
        raise InputError(f"{kind.upper()} files hold linear models, but {cause}; or write an .nl file") from error
    options: dict[str, Any] = {"labeler": _Names()}
    if kind == "mps":
        options["skip_objective_sense"] = sense == 1
        if sense == -1:
            warnings.warn(
                "the model maximises, which CBC and GLPK do not read from MPS; --minimize negates it", stacklevel=3
            )
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"model.{kind}"
        WriterFactory(kind)(model, str(draft), lambda _: True, options)
        return draft.read_text()


def _nl(model: pyo.Block) -> list[str]:
    """The model whole: Pyomo would otherwise presolve and scale it."""
    text, names = io.StringIO(), _Names()
    try:
        written = WriterFactory("nl").write(model, text, linear_presolve=False, scale_model=False)
    except (ValueError, InfeasibleConstraintException) as error:
        raise InputError(f"the model cannot be written as NL: {error}") from error
    rows, columns = [*written.constraints, *written.objectives], written.variables
    return [text.getvalue(), *("".join(f"{names(part)}\n" for part in parts) for parts in (rows, columns))]


class _Names:
    """Gives `open[3,'heavy goods']` the name `open(3,heavy_goods)`, and a second that reads the same `...~2`."""

    def __init__(self) -> None:
        self._uses = Counter[str]()

    def __call__(self, component: Any) -> str:
        name = _legal(component.name)
        self._uses[name] += 1
        return name if self._uses[name] == 1 else f"{name}~{self._uses[name]}"


def _legal(name: str) -> str:
    """Accents are dropped, and letters of other scripts are spelt by their code points, as `u6771`."""
    letters = (letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    text = "".join(f"u{ord(letter):x}" if letter.isalnum() and not letter.isascii() else letter for letter in letters)
    text = re.sub(r"[^\w(),.]", "_", text.translate(str.maketrans("[]", "()", "'\"")), flags=re.ASCII)
    return ("_" + text if _RESERVED.match(text) or not text else text)[:_LONGEST_NAME]
