#!/usr/bin/env bash
# `flwr run` on Flower's simulation engine, without calls to the outside, without leaving a
# SuperLink running, and with a true exit status.
#
#   flwr-run.sh APP_FOLDER NODES "key='value' ..."
set -euo pipefail
app=$1 nodes=$2 config=$3

export FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1
export no_proxy=127.0.0.1 NO_PROXY=127.0.0.1
export RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 RAY_ADDRESS=local
port=$(python -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
home=$(mktemp -d)
export HOME=$home FLWR_HOME=$home
echo '{}' >"$home/ray_bootstrap_config.yaml" # without it, Ray asks cloud metadata services
printf '[superlink.here]\naddress = "127.0.0.1:%s"\ninsecure = true\n' "$port" >"$home/config.toml"

flower-superlink --simulation --insecure --host 127.0.0.1 --port "$port" \
  --disable-runtime-dependency-installation >"$home/superlink.log" 2>&1 &
superlink=$!
trap 'kill $superlink; wait $superlink || true; rm -rf "$home"' EXIT
until (exec 3<>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do
  kill -0 $superlink || { cat "$home/superlink.log"; exit 3; }
  sleep 0.2
done

flwr run "$app" here --stream --run-config "$config" \
  --federation-config "num-supernodes=$nodes client-resources-num-cpus=1"
[[ $(flwr ls here --format json) == *finished:completed* ]] || exit 3
