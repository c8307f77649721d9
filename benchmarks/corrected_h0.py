"""Where the reach follows the cos² law, does the correction remove the bias, at O4 and at O5?

python benchmarks/corrected_h0.py [--events 8000] [--samples 1024] [--seed 1]
"""

import argparse
import sys

from campaigns import MOST_SIGMAS, Campaign, Mock, fit, recovers, show, sigmas

REACH = {"O4": {"beta1": 110, "beta2": 100}, "O5": {"beta1": 220, "beta2": 200}}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=8000)
    parser.add_argument("--samples", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    met = True
    for network, reach in REACH.items():
        campaign = Campaign({"network": network, "counterparts": reach})
        mock = Mock(campaign, options.events, options.samples, options.seed)
        found = sum(event.counterpart == "found" for event in mock.events)
        print(f"{network}: {found} counterparts found of {options.events}")
        corrected, uncorrected = (fit(mock.analysis(kind)) for kind in ("modelled", "uncorrected"))
        show(f"{network}, corrected", corrected, mock.truth)
        show(f"{network}, uncorrected", uncorrected, mock.truth)
        bias = sigmas(uncorrected["intervals"]["H0"], mock.truth["H0"])
        met &= recovers(corrected, mock.truth) and abs(bias) > MOST_SIGMAS
    verdict = "Met" if met else "MISSED"
    print(f"{verdict}: corrected within {MOST_SIGMAS:g} σ of the truth, and uncorrected beyond it.")
    return not met


if __name__ == "__main__":
    sys.exit(main())
