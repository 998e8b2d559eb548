#!/usr/bin/env bash
# Run one node of a Ray cluster on a plain host, in the foreground. Ctrl-C or SIGTERM ends it.
#
#   start.sh head   THIS_IP            [options of `ray start`]
#   start.sh worker THIS_IP HEAD_IP    [options of `ray start`]
#
# THIS_IP is the host's address on the private network. Activate the environment that has volsim
# first. Every node needs the same token, in RAY_AUTH_TOKEN or ~/.ray/auth_token.
set -euo pipefail

fail() {
  echo "$1" >&2
  exit 2
}

case "${1:-} $#" in
  "head 1" | "worker 1" | "worker 2") fail "an address is missing. See the top of $0" ;;
  head*)
    # The Jobs API runs any command it is given, so reach it through an SSH tunnel.
    role=(--head --node-ip-address "$2" --port "${RAY_PORT:-6379}" --dashboard-host 127.0.0.1)
    shift 2
    ;;
  worker*)
    role=(--address "$3:${RAY_PORT:-6379}" --node-ip-address "$2")
    shift 3
    ;;
  *) fail "usage: $0 head THIS_IP | worker THIS_IP HEAD_IP" ;;
esac

command -v volsim >/dev/null || fail "volsim is not on PATH. Activate its environment first"
if [ -z "${RAY_AUTH_TOKEN:-}" ]; then
  export RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
  [ -s "$RAY_AUTH_TOKEN_PATH" ] || fail "no token. Make one with: ray get-auth-token --generate"
fi

# Ray gets a home of its own. The empty file in it stops a head from asking cloud metadata services.
export VOLSIM_CACHE_DIR=${VOLSIM_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/volsim}
export AWS_CONFIG_FILE=${AWS_CONFIG_FILE:-$HOME/.aws/config}
export AWS_SHARED_CREDENTIALS_FILE=${AWS_SHARED_CREDENTIALS_FILE:-$HOME/.aws/credentials}
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}
export HOME=${XDG_STATE_HOME:-$HOME/.local/state}/volsim/ray-home
mkdir -p "$HOME"
echo '{}' >"$HOME/ray_bootstrap_config.yaml"

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
export RAY_GRAFANA_HOST=${RAY_GRAFANA_HOST:-DISABLED}
exec ray start --block "${role[@]}" "$@"
