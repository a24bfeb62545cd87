"""The classic logit problems, for the data in pcd.datasets: Nevo's cereals, BLP's cars and Petrin's minivans."""

import pcdemand as pcd

CEREAL = pcd.Model(
    "0 + prices",
    "1 + prices + sugar + mushy",
    shock="logit",
    absorb=["product_ids"],
    demographics={
        "1": "income + age",
        "prices": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
)
CEREAL_GMM = pcd.GMM(
    steps=1,
    start={"sigma[1]": 0.3302, "sigma[prices]": 2.4526, "sigma[sugar]": 0.0163, "sigma[mushy]": 0.2441}
    | {"pi[1,income]": 5.4819, "pi[1,age]": 0.2037}
    | {"pi[prices,income]": 15.8935, "pi[prices,income_squared]": -1.2, "pi[prices,child]": 2.6342}
    | {"pi[sugar,income]": -0.2506, "pi[sugar,age]": 0.0511, "pi[mushy,income]": 1.265, "pi[mushy,age]": -0.8091},
)

CARS = pcd.Model(
    "1 + hpwt + air + mpd + space",
    "1 + prices + hpwt + air + mpd + space",
    shock="logit",
    demographics={"prices": "I(1 / income)"},
    fixed={"sigma[prices]": 0},
    costs="1 + log(hpwt) + air + log(mpg) + log(space) + trend",
    log_costs=True,
    cost_bounds=(0.001, None),
)
_SIGMA = {"sigma[1]": 3.612, "sigma[hpwt]": 4.628, "sigma[air]": 1.818, "sigma[mpd]": 1.05, "sigma[space]": 2.056}
CARS_GMM = pcd.GMM(
    start=_SIGMA | {"pi[prices,I(1 / income)]": -43.501},
    bounds=dict.fromkeys(_SIGMA, (0, None)),
    cluster="clustering_ids",
    initial_update=True,
)

_KINDS = ("mi", "sw", "su", "pv")
_FAMILY = "I(log(fs) * fv)"
_INCOMES = {"I(low / income)": 7.52, "I(mid / income)": 31.13, "I(high / income)": 34.49}
_SURVEYED = {"age": (0.783, 0.73, 0.74, 0.652), "fs": (3.86, 3.17, 2.97, 3.47)}
MINIVANS = pcd.Model(
    "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2",
    "1 + I(-prices) + hpwt + space + air + mpd + fwd + mi + sw + su + pv",
    shock="logit",
    demographics={"I(-prices)": " + ".join(_INCOMES)} | dict.fromkeys(_KINDS, _FAMILY),
    fixed={f"sigma[{term}]": 0 for term in ("I(-prices)", *_KINDS)},
    costs="1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)",
    log_costs=True,
    micro_moments=[
        *(
            pcd.MicroMoment(demographic, value, chosen=kind, observations=29125)
            for demographic, values in _SURVEYED.items()
            for kind, value in zip(_KINDS, values, strict=True)
        ),
        *(
            pcd.MicroMoment("1", value, chosen="any", characteristic="1", given=group, observations=29125)
            for group, value in (("mid", 0.0794), ("high", 0.1581))
        ),
    ],
)
MINIVANS_GMM = pcd.GMM(
    start={"sigma[1]": 3.23, "sigma[hpwt]": 4.43, "sigma[space]": 0.46}
    | {"sigma[air]": 0.01, "sigma[mpd]": 2.58, "sigma[fwd]": 4.42}
    | {f"pi[I(-prices),{income}]": value for income, value in _INCOMES.items()}
    | {f"pi[{kind},{_FAMILY}]": value for kind, value in zip(_KINDS, (0.57, 0.28, 0.31, 0.42), strict=True)},
    cluster="clustering_ids",
)
