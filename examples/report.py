"""From invented deals to pictures, a report and a deal file: 100 RMBS, two CDOs of them, and a CDO of those."""

import matplotlib.pyplot as plt

import structra as st


def deal(name, pool, senior, mezzanine, equity):
    shares = {"senior": senior, "mezzanine": mezzanine, "equity": equity}
    return st.Deal(name, pool, [st.Tranche(name, share=share) for name, share in shares.items()], frequency=1)


def build_graph():
    curve = st.CreditCurve.from_annual_default_rate(0.05)
    pool = st.Pool.repeat(st.Loan(balance=1, maturity=7, curve=curve, recovery=0.6, amortization="linear"), 200)
    rmbs = [deal(f"rmbs{i}", pool, 0.8, 0.1, 0.1) for i in range(100)]
    first = deal("cdo1", st.Pool([each["mezzanine"] for each in rmbs[:60]]), 0.5, 0.4, 0.1)
    second = deal("cdo2", st.Pool([each["mezzanine"] for each in rmbs[60:]]), 0.3, 0.6, 0.1)
    return rmbs[0], deal("squared", st.Pool([first["mezzanine"], second["mezzanine"]]), 0.6, 0.3, 0.1)


def skew_of_a_t_copula():
    """The Gaussian correlations that give a double t copula's prices."""
    name = st.Loan(balance=1, maturity=5, curve=st.CreditCurve.from_hazard(0.01), recovery=0.4)
    index = st.Deal.synthetic("index", st.Pool.repeat(name, 125), points=[0.03, 0.06, 0.09, 0.12, 0.22])
    spreads = st.price(index, st.DoubleTCopula(0.25, 4, 4), discount=0.03)["spread"].drop("index/22-100")
    quotes = [st.Quote(node.removeprefix("index/"), spread=spread) for node, spread in spreads.items()]
    return st.implied_correlations(index, quotes, discount=0.03)


def main():
    rmbs, squared = build_graph()
    file = st.DealFile(squared, st.GaussianCopula(0.1), scenarios=5_000, seed=1)
    result = file.simulate()
    print(result.summary().tail(4)[["default_probability", "expected_loss", "expected_loss_error"]].round(4))

    st.plot_graph(result).figure.savefig("report_graph.png")
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    st.plot_capital_structure([rmbs, squared], ax=axes[0, 0])
    st.plot_exceedance(result, ax=axes[0, 1])
    st.plot_cash_flows(st.project(rmbs), ax=axes[1, 0])
    st.plot_correlation_skew(skew_of_a_t_copula(), ax=axes[1, 1])
    figure.savefig("report_plots.png", dpi=75)

    st.write_report(result, "report.html", title="A CDO of CDOs of 100 invented RMBS")
    st.write_deal_file(file, "squared.toml")
    print('\nWrote report.html, and squared.toml for "structra run squared.toml".')


if __name__ == "__main__":
    main()
