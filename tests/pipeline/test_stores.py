"""Sources and copies in an object store, against a mock of S3 on 127.0.0.1."""

import json
import os
import shutil
import uuid

import boto3
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

from tariff_pipeline import CheckError, InputError, TariffError, load_review, load_tariff, rate_frame, run_review
from tariff_pipeline.reading.remote.extracts import objects
from tariff_pipeline.storage.stores import Store
from tests.pipeline import perils
from tests.pipeline.helpers import COLUMNS, motor, policies, run_steps, tariff
from tests.postgres import free_port


@pytest.fixture(scope="module")
def client():
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
    settings |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
    settings |= {"CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        server.start()
        yield boto3.client("s3", endpoint_url=settings["ENDPOINT_URL"])
        server.stop()


@pytest.fixture
def bucket(client):
    client.create_bucket(Bucket=(name := uuid.uuid4().hex))
    return name


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("path", ["one %20.csv.gz", "set", "set/*/*.parquet", "set/**/*.parquet", "{year}/all.csv"])
def test_a_url_gives_the_cells_of_the_file(client, bucket, tmp_path, path):
    book = policies()
    book.to_csv(tmp_path / "packed.gz", index=False)
    stored = {"one %20.csv.gz": (tmp_path / "packed.gz").read_bytes(), "2024/all.csv": book.to_csv(index=False)}
    for year, rows in book.groupby("year"):
        stored[f"set/year={year}/0.parquet"] = rows.drop(columns="year").to_parquet()
    for key, content in (stored | {"set/_SUCCESS": b""}).items():
        client.put_object(Bucket=bucket, Key=key, Body=content)
    section = {"path": f"s3://{bucket}/{path}", **COLUMNS, "year": "year", "premium": "premium"}
    outcome = run_review(motor(tmp_path / "far", policies=section), select=["cells"])
    near = run_steps(motor(tmp_path / "near"), until="cells")
    pd.testing.assert_frame_equal(*(pd.read_parquet(folder / "cells.parquet") for folder in (outcome.folder, near)))
    assert all(file["path"].removeprefix(f"s3://{bucket}/") in stored for file in outcome.records["source"].content)
    assert run_review(outcome.review.file, select=["cells"]).ran == []


@pytest.mark.long
def test_a_copy_of_perils_is_rated_and_verified_from_its_url(client, bucket, tmp_path):
    url, quotes = f"s3://{bucket}/tariffs", perils.portfolio()[0]
    folder = run_steps(perils.with_perils(tmp_path, publish={"copy_to": url}), until="copy")
    assert tariff("rate", url, tmp_path / "policies.csv", "--output", tmp_path / "rated.parquet").returncode == 0
    assert list(pd.read_parquet(tmp_path / "rated.parquet")["rate"]) == pytest.approx(list(rate_frame(folder, quotes)))
    assert "all checksums match" in tariff("verify", f"{url}/2024/v0001").stdout
    client.put_object(Bucket=bucket, Key="tariffs/2024/v0001/perils/glass/terms.parquet", Body=b"other")
    assert "terms.parquet has been changed" in tariff("verify", url).stderr


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("far", [False, True])
def test_an_interrupted_copy_leaves_readers_on_the_old_version(bucket, tmp_path, monkeypatch, far):
    place = f"s3://{bucket}/motor" if far else str(tmp_path / "copy")
    run_steps(motor(tmp_path, publish={"copy_to": place}), until="copy")
    run_steps(review := motor(tmp_path, policies(seed=1), publish={"copy_to": place}))
    write, written = Store.write, []

    def finishes(most):
        def cut_off(store, name, content):
            if len(written) == most:
                raise TariffError("The line is down.")
            written.append(name)
            write(store, name, content)

        written.clear()
        monkeypatch.setattr(Store, "write", cut_off)
        try:
            return run_steps(review, until="copy", only=True)
        except TariffError:
            assert load_tariff(place).manifest["version"] == "v0001"

    # Before any file, amid the files, after the manifest, and between the two pointers.
    assert not any(map(finishes, (0, 4, len(load_tariff(tmp_path / "output/motor/2024").manifest["files"]) + 1, 1)))
    assert finishes(1) and load_tariff(place).manifest["version"] == "v0002"


@pytest.mark.long
def test_a_copy_is_mended_and_never_overwritten_or_taken_back(tmp_path):
    review, copy = motor(tmp_path, publish={"copy_to": "copy"}), tmp_path / "copy"
    run_review(review)
    (copy / "2024/v0001/terms.parquet").unlink()
    assert run_review(review).ran == ["copy"] and run_review(review).ran == []
    query = (copy / "2024/v0001/rate.sql").read_bytes()
    (copy / "2024/v0001/rate.sql").write_bytes(query.replace(b"1", b"2", 1))
    assert run_review(review).ran == ["copy"] and (copy / "2024/v0001/rate.sql").read_bytes() == query
    run_steps(review, 2023, until="copy")
    assert json.loads((copy / "latest.json").read_bytes())["version"] == "2024/v0001"
    assert load_tariff(copy / "2023").label == "motor 2023 v0001"
    shutil.rmtree(tmp_path / "output")
    with pytest.raises(CheckError, match="never overwritten"):
        run_steps(motor(tmp_path, policies(seed=1), publish={"copy_to": "copy"}), until="copy")
    with pytest.raises(CheckError, match="holds the tariffs of 'motor'"):
        run_steps(motor(tmp_path, name="home", publish={"copy_to": "copy"}), until="copy")


@pytest.mark.parametrize(
    "url", ["https://host.invalid/a", "s3://key:secret@bucket/a", "s3://b/a?token=secret", "s3://b/../a"]
)
def test_a_url_that_is_not_supported_is_refused_without_repeating_it(tmp_path, url):
    for keys in ({"publish": {"copy_to": url}}, {"publish": {"previous": url}}, {"policies": {"path": url, **COLUMNS}}):
        with pytest.raises(InputError, match="URL") as caught:
            load_review(motor(tmp_path, **keys))
        assert "secret" not in str(caught.value)


@pytest.mark.slow
def test_a_url_never_becomes_a_folder(tmp_path):
    review, url = motor(tmp_path), "s3://bucket/x.csv"
    for arguments in (["run", review, "--out", url], ["demo", url], ["rate", ".", "policies.csv", "--output", url]):
        result = tariff(*arguments, cwd=tmp_path)
        assert result.returncode == 2 and "cannot be a URL" in result.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"policies.csv", "review.yaml"}


def test_a_glob_matches_as_on_disk_and_no_table_of_versions_is_read(client, bucket):
    keys = ["motor/a.parquet", "motor/old/b.parquet", "motor/old/older/c.parquet", "motor/metadata/notes.json"]
    logs = {"delta": "_delta_log/0.json", "hudi": ".hoodie/hoodie.properties", "iceberg": "metadata/v1.metadata.json"}
    for table, log in logs.items():
        keys += [f"lake/{table}/{log}", f"lake/{table}/data/year=2024/0.parquet"]
    for key in [*keys, "lake/plain.parquet"]:
        client.put_object(Bucket=bucket, Key=key, Body=b"rows")

    def matched(pattern):
        return [found.info.base_name[0] for found in objects(f"s3://{bucket}/{pattern}")]

    assert matched("motor/*.parquet") == ["a"] and matched("motor/*/*.parquet") == ["b"]
    assert matched("motor/**/*.parquet") == ["a", "b", "c"] and matched("motor/o*") == ["b", "c"]
    assert matched("lake/*.parquet") == ["p"] and matched("lake/delta/data/year=2024/0.parquet") == ["0"]
    for table in logs:
        for pattern in (table, f"{table}/data", f"{table}/data/year=2024/*.parquet", f"{table[0]}*/**/*.parquet"):
            with pytest.raises(InputError, match=f"lake/{table} is a Delta, Hudi or Iceberg table"):
                matched(f"lake/{pattern}")
