"""The metrics' names, apart from the slow imports that compute them."""

COMPARISONS = (
    *("root", "majmin", "majmin_inv", "mirex", "thirds", "thirds_inv", "triads", "triads_inv"),
    *("tetrads", "tetrads_inv", "sevenths", "sevenths_inv"),
)
OUDRE = ("aos", "aros", "ahd", "acl", "acln", "afcln")
METRICS = (*COMPARISONS, "overseg", "underseg", "seg", *OUDRE)
#: Those that are not an accuracy.
PLAIN_NUMBERS = ("ahd", "acl", "acln", "afcln")
