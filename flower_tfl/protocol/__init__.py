"""What travels between sites: Request and Reply, as bytes, Flower records and files."""
