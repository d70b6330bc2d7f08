"""Run beside the peers on the same data, and print ratios. Name cases to run only those.

Each case yields (work, our seconds, their seconds).
"""

import os
import sys

from common import MissingPeerError
from speed_choices import CASES as CHOICE_CASES
from speed_effects import CASES as EFFECT_CASES
from speed_em import CASES as EM_CASES
from speed_markov import CASES as MARKOV_CASES
from speed_responses import CASES as RESPONSE_CASES
from speed_sampling import CASES as SAMPLING_CASES
from speed_spare import CASES as SPARE_CASES
from speed_waits import CASES as WAIT_CASES
from threadpoolctl import threadpool_limits


def main(names):
    every = EM_CASES + SPARE_CASES + WAIT_CASES + MARKOV_CASES + RESPONSE_CASES
    every += CHOICE_CASES + EFFECT_CASES + SAMPLING_CASES
    cases = {case.__name__: case for case in every}
    if unknown := set(names) - set(cases):
        sys.exit(f"There is no case {unknown.pop()}. The cases are {', '.join(cases)}.")
    os.environ |= dict.fromkeys(
        ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"
    )
    print(f"{'work':<68}{'ours':>10}{'peer':>10}{'ratio':>8}")
    for name in names or cases:
        try:
            with threadpool_limits(1):
                for work, ours, theirs in cases[name]():
                    print(
                        f"{work:<68}{ours:10.3g}{theirs:10.3g}{theirs / ours:8.3g}",
                        flush=True,
                    )
        except (MissingPeerError, ModuleNotFoundError) as error:
            print(f"{name}: skipped, for want of {getattr(error, 'name', error)}")


if __name__ == "__main__":
    main(sys.argv[1:])
