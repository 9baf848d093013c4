"""Mirror descent's certified rates, beside the rates that quadratics attain."""

import math

import iqcctrl as iqc


def main():
    results = []
    print(f"{'time':<12}{'κ':>8}{'certified':>14}{'attained':>14}")
    for time, symbol in (("discrete", "ρ"), ("continuous", "α")):
        for kappa in (2, 10, 100, 10_000):
            classes = {"f": (1, math.sqrt(kappa)), "phi_conjugate": (1, math.sqrt(kappa))}
            loop = iqc.plants.mirror_descent(**classes, continuous=time == "continuous")
            results.append(result := iqc.convergence_rate(loop))
            print(f"{time:<10}{symbol:>2}{kappa:>8}{result.value:>14.8f}{result.attained:>14.8f}")
    return results


if __name__ == "__main__":
    main()
