"""One name and one colour (Okabe and Ito's) for each method, in every table and figure."""

NAMES = {
    "optimum": "optimum",
    "open_loop": "open loop",
    "best_recipe": "best recipe",
    "local": "ldSOC",
    "shortcut": "gdSOCsc",
    "gdsoc": "gdSOC",
    "refined": "refined",
    "neural": "neural",
    "given": "given",
}
COLOURS = {
    "optimum": "#000000",
    "open_loop": "#7f7f7f",
    "local": "#009e73",
    "shortcut": "#e69f00",
    "gdsoc": "#0072b2",
    "refined": "#d55e00",
    "neural": "#cc79a7",
    "given": "#56b4e9",
}
