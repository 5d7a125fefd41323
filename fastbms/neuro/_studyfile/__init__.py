"""From a study's TOML file to checked values. `study.read_study` is the way in."""
