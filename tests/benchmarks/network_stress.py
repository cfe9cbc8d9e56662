"""Every number of 420 seeded networks, against dense matrices with no rotation."""

from tqdm import trange

from tests.network import checks

NETWORKS = 420  # twice each shape with each measure and each choice of penalty or fixed tau2


def main():
    failures = {}
    for seed in trange(NETWORKS, disable=None):
        try:
            checks.check(seed)
        except AssertionError as error:
            failures[seed] = error
            print(seed, error)
    print(f"{NETWORKS - len(failures)} of {NETWORKS} networks agree.")
    assert not failures


if __name__ == "__main__":
    main()
