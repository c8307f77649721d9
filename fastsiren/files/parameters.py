"""The names that PE codes give to the columns we use, in lower case and in order of preference."""

DISTANCE = (
    "luminosity_distance", "luminosity_distance_mpc", "luminosity_distance_gpc", "distance",
    "distance_mpc", "distance_gpc", "dist", "distmpc", "d_l", "dl",
)  # fmt: skip
INCLINATION = (
    "theta_jn", "cos_theta_jn", "costheta_jn", "iota", "cos_iota", "cosiota", "inclination",
    "cos_inclination", "incl",
)  # fmt: skip
RA = ("ra", "right_ascension", "rightascension")
DEC = ("dec", "declination")
WEIGHT = ("weight", "weights", "log_weight", "log_weights", "ln_weight", "ln_weights", "logwt")

MASS_1 = ("mass_1", "m1_detector_frame_msun", "mass_1_detector", "m1", "mass1")
MASS_2 = ("mass_2", "m2_detector_frame_msun", "mass_2_detector", "m2", "mass2")
CHIRP_MASS = ("chirp_mass", "mc", "mchirp")
MASS_RATIO = ("mass_ratio", "q")
MASS_PRIOR = ("mass_prior",)

OPTIMAL_SNR = ("network_optimal_snr", "optimal_snr")
MATCHED_FILTER_SNR = ("network_matched_filter_snr", "matched_filter_snr")
DETECTORS = (
    "h1", "l1", "v1", "k1", "g1", "i1", "a1", "e1", "e2", "e3", "et1", "et2", "et3", "ce", "c1",
)  # fmt: skip
DETECTOR_SNR = tuple(
    f"{detector}_{column}"
    for detector in DETECTORS
    for column in ("optimal_snr", "matched_filter_snr", "cplx_snr_amp", "cplx_snr_arg")
)
SNR = frozenset(OPTIMAL_SNR + MATCHED_FILTER_SNR + DETECTOR_SNR)

ALL = SNR.union(
    DISTANCE, INCLINATION, RA, DEC, WEIGHT, MASS_1, MASS_2, CHIRP_MASS, MASS_RATIO, MASS_PRIOR
)
