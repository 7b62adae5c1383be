#!/usr/bin/env bash
# Installs a wheel, a source distribution and a git URL outside the checkout, and runs the main job
# with each. With "lowest", runs the tests on the lowest declared version of every dependency instead.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python3 -m venv venv
export PATH="$scratch/venv/bin:$PATH"
unset PYTHONPATH

if [[ ${1:-} == lowest ]]; then
  python - "$root/pyproject.toml" > lowest.txt <<'PYTHON'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
wanted = project["dependencies"] + project["optional-dependencies"]["test"]
print("\n".join(line.replace(">=", "==") for line in wanted))
PYTHON
  pip install -q -r lowest.txt -e "$root"
  cd "$root"
  NUMBA_CACHE_DIR="$scratch/cache" pytest -q -p no:cacheprovider "${@:2}"
  exit
fi

pip install -q build
python -m build --outdir dist "$root" > /dev/null
for source in dist/*.whl dist/*.tar.gz "git+file://$root"; do
  pip uninstall -qy irtkit 2> /dev/null
  pip install -q "$source"
  irtkit analyze --example verbal_aggression --out report.html 2> /dev/null | grep "506.586 on 575 df"
  echo "$source: a report of $(wc -c < report.html) bytes"
  rm report.html
done
