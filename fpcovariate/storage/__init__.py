"""Model files: a zip of JSON and arrays that later releases keep reading."""
