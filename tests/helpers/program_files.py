"""Small files in other programs' layouts.

Those named after figures hold the numbers of the IRTFIT manual's figures; the rest are made up.
"""

FIVE = [
    (2.596, -0.702, 0.222),
    (3.264, -0.720, 0.199),
    (1.481, -1.486, 0.230),
    (2.504, -1.054, 0.178),
    (2.318, -1.027, 0.188),
]
MEASURES = [0.556, 0.392, -0.482, -0.303, -0.164]
RULE = " " + "-" * 76


def text(*parts):
    return "".join(part.removesuffix("\n") + "\n" for part in parts)


def f10(*values):
    return "".join(f"{value:10.5f}" for value in values)


def bilog_table(items=FIVE, subtest="MATH", cycle=12):
    lines = [
        f" SUBTEST {subtest:8};  ITEM PARAMETERS AFTER CYCLE {cycle:3}",
        " ITEM   INTERCEPT   SLOPE   THRESHOLD   DISPERSN   ASYMPTOTE   CHISQ   DF",
        "           S.E.      S.E.      S.E.       S.E.       S.E.      (PROB)",
        RULE,
    ]
    for k, (a, b, c) in enumerate(items, 1):
        cells = "".join(f"{value:8.3f}  |" for value in (-a * b, a, b, 1 / a, c))
        lines += [f" {k:04} |{cells}  4.1  8.0", "      |" + "   0.050* |" * 5 + " (0.8480)"]
    return text(*lines, RULE)


def bilog_par(items=FIVE):
    rows = [
        f"IT{k:<6}MATH    {f10(-a * b, 0.1, a, 0.1, b, 0.1, 1 / a, 0.1, c, 0.1, 0, 0)}{k:14}10"
        for k, (a, b, c) in enumerate(items, 1)
    ]
    return text("A title", "", f"   1{len(items):4}", f"{len(items):4}", *rows)


def parscale_table(rows):
    rule = "+------+-----" + "+---------" * 6 + "+"
    lines = [rule, "| ITEM |BLOCK|  SLOPE  |   S.E.  |LOCATION |   S.E.  |GUESSING |   S.E.  |"]
    lines.append(rule.replace("-", "="))
    for k, (name, block, a, b, c) in enumerate(rows):
        cells = "".join(f"{value:8.3f} |" for value in (a, 0.2, b, 0.03, c, c / 10))
        lines.append(f"| {name:5}|{block:4} |{cells}")
        if k == len(rows) - 1 or rows[k + 1][1] != block:
            lines.append(rule)
    return text(*lines)


def parscale_ph2(graded, categories, blocks, slopes, locations):
    lines = []
    for block, d in zip(sorted(set(blocks)), categories, strict=True):
        lines.append(f" ITEM BLOCK {block:3}  BLOCK")
        if graded:
            lines += [f" CATEGORY PARAMETER  : {d:9.3f} {-d:9.3f}", " S.E. :  0.031  0.027"]
        else:
            lines.append(" SCORING FUNCTION    :     1.000     2.000     3.000")
            lines.append(f" STEP PARAMTER       :     0.000 {d:9.3f} {-d:9.3f}")
            lines.append(" S.E.                :     0.000     0.032     0.028")
    rows = list(zip(["IT6", "IT7", "IT8"], blocks, slopes, locations, [0] * 3, strict=True))
    return text(*lines, parscale_table(rows))


def parscale_par(code=7):
    steps = (0, 0.5, -0.5) if code > 4 else (0.5, -0.5, 0)
    return text(
        "A title",
        "",
        f"TEST        2    3{code:5}    0    1",
        "    2    1",
        "GROUP 01",
        f"LIKERT      3Q1  {f10(1.2, 0.1, 0.3, 0.1, 0, 0)}",
        f"LIKERT      3Q2  {f10(0.8, 0.1, -1, 0.1, 0, 0)}",
        f10(*steps),
        f10(0, 0.1, 0.1),
        f"CHOICE      2Q3  {f10(1.5, 0.1, 0.7, 0.1, 0.2, 0.02)}",
        f10(0, 0),
        f10(0, 0),
    )


def people(mean, sd):
    return text(
        " Person STATISTICS:  MEASURE ORDER",
        "|ENTRY    RAW                   MODEL|   INFIT  |",
        "|NUMBER  SCORE  COUNT  MEASURE  S.E. |MNSQ  ZSTD|",
        "|------------------------------------+----------|",
        f"| MEAN     3.9    5.0 {mean:8.3f}   .550|1.01    .1|",
        f"| S.D.     1.6     .0 {sd:8.3f}   .401| .12    .5|",
        RULE,
    )


def category_structure(entry, low, high):
    return text(
        'SUMMARY OF CATEGORY STRUCTURE.  Model="R"',
        f'FOR GROUPING "{entry}" Item NUMBER: {entry}  I{entry:04}',
        "|CATEGORY    STRUCTURE   |  SCORE-TO-MEASURE   |",
        "| LABEL    MEASURE  S.E. | AT CAT. ----ZONE----|",
        "|------------------------+---------------------|",
        "|   0      NONE          |( -1.76) -INF    -.66|",
        f"|   1   {low:8.2f}    .52 |   3.14   -.66   6.94|",
        f"|   2   {high:8.2f}   1.02 |(  8.04)  6.94  +INF |",
        RULE,
    )


def item_file(groupings="111", score=130, error=0.16, rmsr=0.62, statuses=(1, 1, 1)):
    rows = [
        f"{' ' if status > 0 else ';'}{k:5}{measure:8.2f}{status:3}   100.0{score:9.1f}{error:7.2f}"
        f"   1.00{rmsr:6.2f} {grouping} R . Item {k}"
        for k, measure, status, grouping in zip(
            (1, 2, 3), (-1, 0.25, 0.75), statuses, groupings, strict=True
        )
    ]
    header = ";ENTRY MEASURE ST   COUNT    SCORE MODLSE IN.MSQ  RMSR G M R NAME"
    return text("; ITEM  A title", header, *rows)


def oplm(items, mean, variance, indices=(1,) * 5):
    lines = ["   nr label      A      B    SE(B)    S   DF     P", RULE]
    for k, (first, *rest) in enumerate(items, 1):
        lines.append(f"{k:5} It{k:<7}{indices[k - 1]:3}{first:8.3f}   .087   5.293  3   .152")
        lines += [f"{'':12}[:{j}]{b:10.3f}   .285   1.523  2   .467" for j, b in enumerate(rest, 2)]
    return text(
        *lines,
        RULE,
        f" Mean (theta's)               = {mean:8.3f}",
        f" Variance (estimated theta's) = {variance:8.3f}",
        " Variance (true theta's)      =     .447",
    )


def multilog_graded(number, a, *thresholds):
    return text(
        f" ITEM {number:3}:       {len(thresholds) + 1} GRADED CATEGORIES",
        "        P(#) ESTIMATE (S.E.)",
        f" A        11 {a:7.2f}  (0.19)",
        *(f" B({k:2})    {11 + k} {b:7.2f}  (0.03)" for k, b in enumerate(thresholds, 1)),
    )


def multilog_nominal(number, a, c, contrasts):
    return text(
        f" ITEM {number:3}:       3 NOMINAL CATEGORIES,  3 HIGH",
        "  CATEGORY(K): 1      2      3",
        f"    A(K)   {a}",
        f"    C(K)   {c}",
        "             CONTRAST-COEFFICIENTS (STANDARD ERRORS)",
        "  FOR:              A                     C",
        " CONTRAST P(#)  COEFF.[ DEV.] P(#)  COEFF.[ DEV.]",
        *(
            f"  {k}  {k} {x:6} (0.45)  {k + 2} {y:6} (0.38)"
            for k, (x, y) in enumerate(contrasts, 1)
        ),
    )


def tabbed(*lines):
    return text(*(line.replace(" ", "\t") for line in lines))


FIGURES = {
    7: bilog_table(),
    8: parscale_table([(f"IT{k}", 1, *item) for k, item in enumerate(FIVE, 1)]),
    9: text(
        "ENTRY MEASURE STTS COUNT SCORE ERROR IN.MSQ IN.ZSTD OUT.MS OUT.ZSTD",
        *(f"{k} {b} 1 28.0 14.0 .088 .93 -.37 .95 -.18" for k, b in enumerate(MEASURES, 1)),
        people(1.291, 1.505),
    ),
    10: oplm([[b] for b in MEASURES], 1.291, 2.266),
    11: text(
        multilog_graded(6, 3.94, -0.81, 0.40),
        multilog_graded(7, 3.40, -1.73, -0.69),
        multilog_graded(8, 2.58, -2.22, -0.93),
    ),
    12: parscale_ph2(
        True, [0.603, 0.523, 0.644], [6, 7, 8], [3.943, 3.404, 2.581], [-0.206, -1.212, -1.577]
    ),
    13: parscale_ph2(
        False, [0.596, 0.474, 0.552], [6, 7, 8], [3.756, 3.2, 2.414], [-0.209, -1.197, -1.538]
    ),
    14: text(
        category_structure(1, -0.66, 6.94),
        category_structure(2, -2.60, 0.91),
        category_structure(3, -4.73, 0.15),
        people(3.884, 4.165),
    ),
    15: oplm([(0.285, 4.404), (-2.185, 0.576), (-3.090, 0.009)], 2.470, 7.352),
    16: parscale_ph2(False, [0.499], [2, 2, 2], [3.663, 3.156, 2.356], [-0.209, -1.197, -1.538]),
    17: text(
        multilog_nominal(6, "-3.98 0.25 3.73", "-1.85 1.54 0.31", [(4.23, 3.39), (7.71, 2.15)]),
        multilog_nominal(7, "-3.25 -0.11 3.36", "-4.34 0.91 3.42", [(3.15, 5.25), (6.61, 7.76)]),
        multilog_nominal(8, "-2.60 -0.04 2.64", "-4.37 0.89 3.47", [(2.55, 5.26), (5.23, 7.84)]),
    ),
}
FLEXMIRT = tabbed(
    "1 choice 1 1 1 2 -1.3862944 0.5000000 1.2500000",
    "1 graded 1 1 2 3 1.0000000 -1.0000000 2.0000000",
    "1 credit 1 1 3 3 0 1.0000000 0.0000000 1.5000000 0 0.2000000 0.7000000",
    "1 nominal 1 1 3 3 1 1.0000000 0.4000000 1.5000000 1 0.3000000 -0.6000000",
    "0 Group1 1 1 0 0.5000000 2.2500000",
)
MIRT = text('"","a1","d1","d2"', '"Q1",1.251,1.503,-0.507', '"Q2",0.752,0.254,-1.258')
STRUCTURE = text("; STRUCTURE MEASURE ANCHOR FILE", "; CATEGORY", " 1  .00", " 2 -.86", " 3  .86")
