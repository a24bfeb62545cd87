"""Every way of handling zeros, against the truth, on the zeros design. A fifth more markets are held out.

Usage: python applications/comparison/zeros_design.py REPORT.html [--markets 200]
"""

from dataclasses import replace

from common import make_parser, publish, sampler

import pcdemand as pcd

CONSUMERS = 100_000


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--markets", type=int, default=200)
    arguments = parser.parse_args()
    simulation = pcd.simulate(n_markets=arguments.markets, n_consumers=CONSUMERS)
    held_out = pcd.simulate(n_markets=max(arguments.markets // 5, 1), n_consumers=CONSUMERS, seed=1).markets
    rivals = pcd.build_instruments(simulation.markets, "0 + x1 + x2 + x3 + w", "quadratic")
    markets = pcd.Markets(simulation.products.join(rivals).assign(market_size=CONSUMERS))
    pure = simulation.model
    instruments = " + ".join(["w + x2 + x3 + I(x1**2) + I(x2**2) + I(x3**2)", *rivals])
    logit = replace(pure, shock="logit", instruments=instruments)
    dropped = pcd.treat_zeros(markets, "drop")

    fits = {
        "truth": pcd.calibrate(pure, markets, simulation.truth, draws=2**16),
        "pure": pcd.fit(pure, markets, sampler(arguments)),
    }
    for method in ("drop", "constant", "laplace", "empirical_bayes"):
        fits[method] = pcd.fit(logit, pcd.treat_zeros(markets, method))
    fits["bounds"] = pcd.fit(logit, markets, pcd.GandhiLuShi())
    fits["Poisson"] = pcd.fit(replace(logit, random=None), markets, pcd.PPML())
    small = pcd.approximate(replace(pure, instruments=instruments), 0.1)
    start = fits["drop"].params * 10 / -fits["drop"].params["beta[prices]"]
    fits["gamma 0.1"] = pcd.fit(small, dropped, pcd.GMM(start=start, draws=1024))

    comparison = pcd.compare(fits, held_out=held_out)
    publish(comparison, arguments)
    means = comparison.to_frame().query("quantity == 'mean own elasticity'").set_index("fit")["estimate"]
    print(
        f"\nError in the mean own-price elasticity:\n{(means / means['truth'] - 1).map('{:+.1%}'.format).to_string()}"
    )


if __name__ == "__main__":
    main()
