"""The metrics' names. They are kept apart, since the code that computes them is slow to import."""

COMPARISONS = (
    *("root", "majmin", "majmin_inv", "mirex", "thirds", "thirds_inv", "triads", "triads_inv"),
    *("tetrads", "tetrads_inv", "sevenths", "sevenths_inv"),
)
OUDRE = ("aos", "aros", "ahd", "acl", "acln", "afcln")
METRICS = (*COMPARISONS, "overseg", "underseg", "seg", *OUDRE)
#: The metrics that are shown as plain numbers rather than as percentages.
PLAIN_NUMBERS = ("ahd", "acl", "acln", "afcln")


def shown(metric: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if metric in PLAIN_NUMBERS else f"{100 * value:.1f} %"
