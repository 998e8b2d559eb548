"""Bad input gets one message and exit status 2, before any work."""

import pytest

from tests.helpers import contents

JOB = """
replicates = 20
[simulate]
model = "ar1_errors"
[estimators.a]
method = "harvey.bayes"
burn_in = 1
draws = 5
"""
AR1 = "estimators.b.method=ar1_errors.bayes"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            "estimators.a.burnin=5",
            "estimators.a.burnin is not a setting of harvey.bayes. Did you mean burn_in?",
        ),
        ("replicate=5", "replicate is not a setting of a job. Did you mean replicates?"),
        ("simulate.sweep.rh=[0.1]", "Did you mean rho?"),
        ("simulate.model=harvy", "there is no model 'harvy'. Did you mean harvey?"),
        ("estimators.a.method=harvey.bays", "Did you mean harvey.bayes?"),
        ("estimators.aa.c=1", "the job has no estimator aa. Did you mean a?"),
        ("replicates=many", "replicates must be a whole number, not 'many'"),
        ("replicates=true", "replicates must be a whole number, not true"),
        ("replicates=1.5", "replicates must be a whole number"),
        ("replicates=0", "replicates must be at least 1"),
        ("replicates=1e12", "replicates must be at most 10,000,000"),
        ("seed=-1", "seed must be at least 0"),
        ('simulate.rho="0.5"', "simulate.rho must be a number"),
        ("simulate.rho=1", "simulate.rho must be less than 1"),
        ("simulate.sweep.rho=[0,-1.5]", "simulate.rho must be greater than -1, not -1.5"),
        ("simulate.rho=nan", "simulate.rho must be a finite number"),
        ("simulate.beta=[1,true,2]", "simulate.beta (value 2) must be a number"),
        ("simulate.start=cold", "simulate.start must be 'stationary' or 'zero'"),
        ("simulate.n=3", "simulate.n is 3, but must be larger than the 3 regressors"),
        ("simulate.n=21", 'the design "judge" has 20 rows'),
        ("simulate.beta=[1,2]", 'the design "judge" has 3 regressors'),
        ("simulate.design=twice.csv simulate.n=5", "simulate.design is singular"),
        ("simulate.design=absent.csv", "absent.csv cannot be read"),
        ("simulate.design=randon", "Did you mean random?"),
        ("simulate.sweep.n=[]", "simulate.sweep.n is empty"),
        ("simulate.sweep.n=[10,1e1]", "simulate.sweep.n repeats the value 10"),
        ("simulate.sweep.cases=[{n=20},{}]", "repeats the same settings"),
        ("simulate.sweep.n=10", "must be a list or { from, to, step }"),
        ("simulate.sweep.rho={from=0,to=0.5,step=0}", "is empty"),
        ("simulate.sweep.rho={from=0,to=0.5,step=0.2}", "must end on a step, such as 0.4"),
        ("simulate.sweep.rho={from=0,to=0.5,by=0.1}", "by is not part of a range"),
        ("simulate.sweep.rho={from=0,to=0.5,step=1e-15}", "more than 100,000 values"),
        (
            "simulate.sweep.rho={from=0,to=0.5,step=1e-4} "
            "estimators.a.sweep.c={from=1,to=1e4,step=1}",
            "the sweeps make 50,010,000 cells",
        ),
        (
            "replicates=1e7 simulate.sweep.rho={from=0,to=0.5,step=1e-4}",
            "The limit is 100,000,000,000",
        ),
        ("simulate.sweep.n=[9] simulate.sweep.cases=[{n=8}]", "simulate.n is swept twice"),
        ("simulate={model='harvey',n=9,sweep={n=[8]}}", "simulate.n is both set and swept"),
        ("estimators.a.sweep.method=['ols']", "the method itself cannot be swept"),
        ("estimators={}", "estimators is empty"),
        ("estimators.a.draws=1e8", "Keep fewer draws"),
        ("estimators.a.variance_columns=[4]", "names regressor 4, but there are 3"),
        ("estimators.a.priors.gama_1={fixed=0}", "Did you mean gamma_1?"),
        ("estimators.a.priors.gamma_1={beta=[1,1]}", "can be normal or fixed, but not beta"),
        ("estimators.a.priors.gamma_1={normal=[0,0]}", "needs a positive, finite sd"),
        (
            "estimators.b={method='ar1_errors.exact'} simulate.n=5",
            "estimators.b needs n of at least 6",
        ),
        ("estimators.b={method='ols',ar_lags=9}", "leaves 11 observations for 12 coefficients"),
        ("estimators.b={method='ols',newey_west_lags=2}", "has no effect"),
        ("simulate.n=4", "its posterior is improper with n = 4"),
        ("estimators.a.priors={gamma_1={fixed=0},gamma_2={fixed=0}} estimators.a.c=1", "no effect"),
        (f"{AR1} estimators.b.priors.rho={{beta=[0.5,0.5]}}", "beta_1 has no posterior mean"),
        (
            f"{AR1} simulate.n=4 "
            "estimators.b.priors.sigma2={inverse_gamma=[0.1,0.1]} estimators.a={method='ols'}",
            "needs n of at least 5",
        ),
        ("name=../elsewhere", "name must be"),
        ("replicates", "--set takes KEY=VALUE"),
        ("simulate.beta=[1,", "is not a TOML value"),
        ("replicates.x=1", "replicates is not a table"),
    ],
)
@pytest.mark.parametrize("command", ["run", "plan"])
def test_a_bad_job(cli, tmp_path, command, changes, message):
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "twice.csv").write_text("a,b\n1,2\n2,4\n3,6\n4,8\n5,10\n6,0\n")
    status, out, err = cli(command, "job.toml", *(f"--set={change}" for change in changes.split()))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "dmeo"], "neither a file nor a bundled job. Did you mean demo?"),
        (["run", "."], "is a folder"),
        (["run", "broken.toml"], "line 2"),
        (["run", "demo", "--workers", "-1"], "workers must be"),
        (["run", "demo", "--out", "broken.toml"], "cannot be written: it is a file"),
        (["run", "demo", "--out", "broken.toml/inside"], "cannot be written"),
        (["run", "demo", "--out", "theirs", "--overwrite"], "not written by volsim"),
        (["run", "demo", "--address", ""], "the address is empty"),
        (["show", "absent"], "holds no volsim results"),
        (["query", ".", "SELECT 1"], "holds no volsim results"),
        (["models", "harvey.ml"], "Did you mean harvey.mle?"),
        (["examples", "burnin"], "Did you mean burn-in?"),
    ],
)
def test_a_bad_argument(cli, tmp_path, arguments, message):
    (tmp_path / "broken.toml").write_text("seed = 1\nname = demo\n")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/run.json").write_text("{}")
    before = contents(tmp_path)
    status, out, err = cli(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert contents(tmp_path) == before
