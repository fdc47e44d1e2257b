"""`check`: runs all checks of a model."""

from collections.abc import Callable
from typing import Any

from reactorkit.core.model.declaration import Model
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.diagnostics.block import check_block
from reactorkit.diagnostics.findings import Diagnosis, DiagnosisBuilder
from reactorkit.diagnostics.labelled_units import check_labelled_units
from reactorkit.diagnostics.numerics import check_numerics
from reactorkit.diagnostics.structure import check_structure
from reactorkit.diagnostics.units import check_units, has_pyomo_units
from reactorkit.errors import BlockError, InputError
from reactorkit.utils.muting import ignoring


def check(model: Any, *, solver: str = "default", **options: Any) -> Diagnosis:
    """Checks a model's degrees of freedom, structure, units, values and scaling.

    Args:
        model: A `Model`; or a Pyomo block or a function that makes either, so that one which `Model` refuses can be
            examined too.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.
        **options: For a block, the arguments of `Model`, such as `inputs`.

    Returns:
        The findings, each with its remedy. A faulty block gives findings, and does not raise.

    Raises:
        InputError: The model was loaded with a result, and so has no block; or an option does not apply.

    Examples:
        >>> import reactorkit as rk
        >>> diagnosis = rk.check(rk.models.VanDeVusse())
        >>> diagnosis.ok, diagnosis.degrees_of_freedom
        (True, 0)
    """
    load_profile(solver)
    report = DiagnosisBuilder()
    try:
        with ignoring(UserWarning):  # a finding says the same
            model = _as_model(model, options)
    except BlockError as error:
        report.checks["block"] = "refused, so the later checks were not made"
        report.add("error", "block", str(error))
        if error.incidence is not None:
            check_structure(error.incidence, report)
        return report.diagnosis()
    if model.origin is None:
        raise InputError("This model has no block, since it was loaded with a result. Check the one that you built.")
    check_block(model, report)
    check_structure(model.origin.incidence, report)
    (check_units if has_pyomo_units(model) else check_labelled_units)(model, report)
    check_numerics(model, report, solver)
    return report.diagnosis()


def _as_model(given: Model | Callable[[], Any] | Any, options: dict[str, Any]) -> Model:
    if callable(given) and not hasattr(given, "component_objects"):
        given = given()
    if not isinstance(given, Model):
        return Model(given, **options)
    if options:
        raise InputError(f"{next(iter(options))}= is for a Pyomo block. This is a Model already, so leave it out.")
    return given
