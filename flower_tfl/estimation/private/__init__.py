"""The fits of the private exchange. They see a site's rows only through `NoisySums`."""
