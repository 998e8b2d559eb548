import pytest

import volsim
from tests.cluster.services import self_signed
from tests.cluster.stores import s3_server
from tests.helpers import bits, flipped, run, small_job
from volsim import InputError
from volsim.store.backends.local import open_folder

pytestmark = pytest.mark.usefixtures("s3")


def test_a_job_grows_and_is_overwritten_as_on_a_disk(tmp_path):
    out = "s3://results/a folder/it's"
    run(small_job(replicates=20), out)
    assert bits(run(small_job(), out)) == bits(run(small_job(), tmp_path))
    with open_folder(out).create("estimates/mine.txt") as file:
        file.write(b"mine")
    assert len(run(small_job(replicates=3), out, overwrite=True).query("FROM estimates")) == 3 * 72
    assert len(open_folder(out).names("estimates")) == 2


def test_the_endpoint_can_be_in_the_uri(s3_environment, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3")
    host = s3_environment["AWS_ENDPOINT_URL_S3"].removeprefix("http://")
    out = f"s3://results/options?scheme=http&endpoint_override={host}"
    assert out in repr(run(small_job(replicates=2), out))


@pytest.mark.parametrize(
    ("uri", "message"),
    [
        ("s3://key:hunter2@results/x", "holds no keys"),
        ("s3://results/x?endpoint=y", "Did you mean endpoint_override"),
        ("s3://", "must look like"),
        ("s3://results/a/../b", "must look like"),
        ("gs://results/x", "a folder or an s3:// URI"),
        ("s3://results/nothing-here", "holds no volsim results"),
    ],
)
def test_bad_locations(uri, message):
    with pytest.raises(InputError, match=message) as refused:
        volsim.load(uri)
    assert "hunter2" not in str(refused.value)


def test_a_file_that_fails_midway_never_shows():
    folder = open_folder("s3://results/half")
    with pytest.raises(ZeroDivisionError), folder.create("file") as file:
        file.write(b"half" * (1 // 0))
    assert not folder.exists("file")


def test_large_files_are_read_in_ranges(tmp_path):
    job = small_job(replicates=30_000, estimators={"mle": {"method": "ar1_errors.mle"}})
    run(job | {"replicates": 20_000}, "s3://results/large")
    assert run(job, "s3://results/large").summary.equals(run(job, tmp_path).summary)


@pytest.mark.parametrize("damage", [lambda x: flipped(x, 4 * len(x)), lambda x: b""])
def test_damage_is_named_and_repaired_as_on_a_disk(damage):
    expected = bits(run(small_job(), out := "s3://results/damaged", overwrite=True))
    name = (folder := open_folder(out)).names("estimates")[0]
    folder.write(name, damage(folder.read(name)))
    with pytest.raises(InputError, match=f"{name} is damaged"):
        volsim.load(out).query("FROM estimates")
    assert bits(run(small_job(), out)) == expected


def test_a_bucket_holds_the_code_for_a_replay_and_can_be_pruned(cli, tmp_path):
    job = small_job(replicates=4, estimators={"a": {"method": "mine.py:f"}})
    for scale in (1, 2):
        code = f"import volsim\n@volsim.estimator\ndef f(data): return {scale} * data.y[0]"
        (tmp_path / "mine.py").write_text(code)
        expected = bits(run(job, out := "s3://results/with code"))
    (tmp_path / "mine.py").unlink()
    assert "from other code" in cli("prune", out, "--yes")[1]
    results, where = volsim.load(out), {"rho": 0, "n": 10}
    assert (results.complete, bits(results)) == (True, expected)
    with pytest.raises(InputError, match="trust=True"):
        results.replay(1, where=where)
    assert results.replay(1, where=where, trust=True).identical


def test_the_region_and_the_endpoint_can_be_in_the_config_file(proxy, monkeypatch, tmp_path):
    (tmp_path / "config").write_text(f"[default]\nregion = eu-north-1\nendpoint_url = {proxy.url}")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
        monkeypatch.delenv(name, raising=False)
    signed = []
    proxy.rule = lambda request: signed.append(request.headers["Authorization"]) or 404
    with pytest.raises(InputError, match="holds no volsim results"):
        volsim.load("s3://results/x")
    assert {"/eu-north-1/s3/" in each for each in signed} == {True}


@pytest.mark.slow
def test_a_private_certificate_is_trusted_through_the_ca_bundle(tmp_path, monkeypatch):
    self_signed(tmp_path / "public.crt", tmp_path / "private.key")
    with s3_server("minio", "eu-north-1", tmp_path) as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        with pytest.raises(InputError, match="certificate is not trusted"):
            run(small_job(), "s3://results/x")
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "public.crt"))
        assert bits(run(small_job(), "s3://results/x")) == bits(run(small_job(), tmp_path / "out"))
