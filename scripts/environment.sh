# Sourced by the other scripts: picks a virtual environment, and installs.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

if [ -z "${VIRTUAL_ENV:-}" ]; then
  [ -x "$root/.venv/bin/python" ] || python3 -m venv "$root/.venv"
  export VIRTUAL_ENV="$root/.venv"
fi
export PATH="$VIRTUAL_ENV/bin:$PATH"

# usage: install_project [EXTRA]. Does nothing if this clone is installed and unchanged.
install_project() {
  local stamp="$VIRTUAL_ENV/.torchchord-installed" state
  state="$root $(cksum <"$root/pyproject.toml")"
  if [ -x "$VIRTUAL_ENV/bin/torchchord" ] && grep -qsF "$state ${1:-}" "$stamp"; then return; fi
  echo "Installing into $VIRTUAL_ENV; the first time takes a few minutes." >&2
  python -m pip --version >/dev/null 2>&1 || python -m ensurepip >&2
  python -m pip install --quiet --disable-pip-version-check -e "$root${1:+[$1]}" >&2
  echo "$state ${1:-}" >"$stamp"
}
