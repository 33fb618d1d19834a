"""The metrics' names, apart from the slow imports that compute them."""

COMPARISONS = (
    *("root", "majmin", "majmin_inv", "mirex", "thirds", "thirds_inv", "triads", "triads_inv"),
    *("tetrads", "tetrads_inv", "sevenths", "sevenths_inv"),
)
OUDRE = ("aos", "aros", "ahd", "acl", "acln", "afcln")
METRICS = (*COMPARISONS, "overseg", "underseg", "seg", *OUDRE)
#: Those that are not an accuracy.
PLAIN_NUMBERS = ("ahd", "acl", "acln", "afcln")


def shown(metric: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if metric in PLAIN_NUMBERS else f"{100 * value:.1f} %"
