"""The environment variables that stop Flower and Ray from calling out."""

FLOWER = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
}

# The second keeps Ray on loopback. Ray also needs a file in its home: see runtime.ray_runtime.
RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
