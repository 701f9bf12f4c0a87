"""Why a trend's results lack a member of other models' results, and what to use in its place."""

from mortglm.base.access import NoLikelihood
from mortglm.base.results import MortalityResults

_NO_PARAMETERS = (
    "It smooths the rates and carries them on, and has no parameters to estimate or test. Read "
    "improvement and long_term, and take intervals from forecast(steps) or simulate(steps)."
)
_NO_LIKELIHOOD = (
    "It maximises no likelihood, and its smoothing has no count of parameters. Compare its "
    "forecasts with other models' by mg.backtest(models, steps), and see plot_residuals()."
)
_NO_OPTIMISER = (
    "It is computed directly, without an optimiser, so the results are always ready to "
    "forecast(steps)."
)
_NO_BOOTSTRAP = (
    "It has no parameters to resample, and the errors of a forecast lie mostly in the future. "
    "simulate(steps) draws them."
)
_NO_ESTIMATE = (
    "It measures the error of its forecasts, and not that of its smoothing. Use "
    "simulate(steps).estimate(...) for future years, and LifeTable.from_frame(data).estimate(...) "
    "for fitted ones."
)
_NO_SUMMARY2 = "It has no table of parameters. Use summary(), or forecast(steps).to_frame()."
_KEEPS_ROWS = (
    "Its residuals, mg.backtest and save() need the rows. To keep the rates without them, pickle "
    "forecast(steps) or simulate(steps)."
)

# The members of `MortalityResults` that are not named here concern the parameters.
_MEMBERS_BY_REASON = {
    _NO_PARAMETERS: (
        "params cov_type cov_kwds cov_params_default k_constant n_groups alpha beta kappa"
    ),
    _NO_LIKELIHOOD: (
        "llf aic bic deviance pearson_chi2 scale edf df_model df_resid df_resid_inference "
        "penalties goodness_of_fit compare_lr_test score_test llnull null_deviance "
        "pseudo_rsquared get_influence get_hat_matrix_diag"
    ),
    _NO_OPTIMISER: "converged mle_retvals mle_settings initialize",
    _NO_BOOTSTRAP: "bootstrap",
    _NO_ESTIMATE: "estimate",
    _NO_SUMMARY2: "summary2",
    _KEEPS_ROWS: "remove_data",
}
_REASONS = {name: reason for reason, names in _MEMBERS_BY_REASON.items() for name in names.split()}


class NoSuchMember(NoLikelihood, AttributeError):
    """A trend lacks this member. It is an `AttributeError`, so that ``hasattr`` is false."""


def refuse_member(model_name: str, name: str) -> None:
    """Raise an error that gives the reason, if `name` is a public member of other results."""
    is_member = not name.startswith("_") and hasattr(MortalityResults, name)
    if is_member or name in _REASONS:
        raise NoSuchMember(f"{model_name} has no {name}. {_REASONS.get(name, _NO_PARAMETERS)}")
