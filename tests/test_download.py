"""The script that fetches the public files, on a mirror in a folder."""

import csv
from hashlib import sha256

import download
from public import HERE


def test_only_files_with_the_right_checksum_are_kept(tmp_path, capsys):
    mirror, to = tmp_path / "mirror" / "owner" / "name" / "abc", tmp_path / "data"
    mirror.mkdir(parents=True)
    (mirror / "good one").write_bytes(b"1 2\n")
    (mirror / "changed").write_bytes(b"1 3\n")
    digest = sha256(b"1 2\n").hexdigest()
    lines = [f"g/{name},owner/name,abc,{name},{digest}" for name in ("good one", "changed", "gone")]
    sources = tmp_path / "sources.csv"
    sources.write_text("\n".join(["file,github_repository,commit,path,sha256", *lines]))
    flags = ["--to", str(to), "--base", (tmp_path / "mirror").as_uri(), "--sources", str(sources)]
    assert download.main(flags) == 1
    assert [path.name for path in (to / "g").iterdir()] == ["good one"]
    assert "another checksum" in capsys.readouterr().err
    (mirror / "good one").unlink()
    assert download.main([*flags, "g/good one"]) == 0


def test_the_checksums_are_those_of_the_public_files(data):
    # The script can fetch a part of the list, so the folder need not hold every file.
    with open(HERE / "reference" / "sources.csv", newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if (data / row["file"]).exists()]
    assert rows
    for row in rows:
        assert sha256((data / row["file"]).read_bytes()).hexdigest() == row["sha256"], row["file"]
