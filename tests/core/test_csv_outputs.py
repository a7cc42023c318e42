from eegjax.core.outputs import escape_formula


def test_csv_escapes_formulas_but_not_numbers():
    texts = ["=1+1", "@x", "-a", "-1", "+2.5", "left"]
    assert [escape_formula(text) for text in texts] == ["'=1+1", "'@x", "'-a", "-1", "+2.5", "left"]
