"""A model's patterns in words."""

from manifoldreg.errors import listing
from manifoldreg.reports.text.cohort import describe_covariances
from manifoldreg.reports.text.sample import describe_sample
from manifoldreg.study.patterns import Patterns
from manifoldreg.study.permutations import FEWEST_PERMUTATIONS
from manifoldreg.summary import Summary, counted, p_text


def summary(patterns: Patterns) -> Summary:
    start = f"In {patterns.design.describe()}, the patterns of {patterns.method}"
    target, bands, checks = patterns.target, counted(len(patterns.maps), "band"), patterns.held_out
    if covariates := _covariates(patterns):
        target += f", adjusted for {covariates},"
    if checks is None:
        answer = f"{start} for {target} were not tested on held-out subjects."
    elif patterns.permutations < FEWEST_PERMUTATIONS:
        answer = (
            f"{start} for {target} have a lowest permutation {p_text(checks['p'].min())}. With "
            f"{counted(patterns.permutations, 'permutation')}, no p-value can fall below 0.05, so "
            "this test says nothing against them. Set permutations to 99."
        )
    elif patterns.confirmed:
        confirmed = listing(
            f"{band} (r = {checks.loc[band, 'r']:.2f})" for band in patterns.confirmed
        )
        answer = (
            f"{start} follow {target} better than chance in {len(patterns.confirmed)} of {bands}: "
            f"{confirmed}. These correlations are in held-out subjects, and have a "
            f"permutation p < 0.05 ({patterns.permutations} permutations). The test is of a band, "
            "and not of the shape of its map, so look at each map's stability too."
        )
    else:
        answer = (
            f"{start} follow {target} no better than chance in any of {bands}, in held-out "
            f"subjects (lowest permutation {p_text(checks['p'].min())}, "
            f"{patterns.permutations} permutations). The maps may show nothing but noise."
        )
    return Summary(answer, patterns.cohort.summary().warnings)


def _covariates(patterns: Patterns) -> str:
    return listing(covariate.name for covariate in patterns.design.columns.covariates)


def methods(patterns: Patterns) -> list[str]:
    sentences = [
        f"Patterns of a model of {patterns.target} ({patterns.method}) were estimated in "
        f"{patterns.design.describe()}, from {describe_covariances(patterns.cohort)}.",
        *describe_sample(patterns.cohort, patterns.design, None),
        "Directions that preprocessing had removed were filled in by their Gaussian conditional "
        "expectation.",
        f"In each band's {patterns.rank} leading principal components, the tangent vectors were "
        "regressed on the model's predictions (Haufe et al., 2014), and the result was "
        "diagonalised together with the geometric mean (Kobler et al., 2021).",
    ]
    if covariates := _covariates(patterns):
        sentences.append(f"The effect of {covariates} was regressed out first.")
    if patterns.held_out is not None:
        within = "" if patterns.design.sites is None else " within sites"
        sentences.append(
            "Each band's first pattern was estimated again in three training folds, and its log "
            "power was correlated with the target in the test folds. P-values come from "
            f"{patterns.permutations} permutations of the target{within}, and are corrected for "
            "the number of bands by the maximum statistic."
        )
    return sentences
