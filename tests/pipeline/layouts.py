"""One simulated book, written in random layouts: with usual, foreign, random or misleading names, and with decoys."""

import numpy as np
import pandas as pd

# For each column its usual names, and then its foreign ones.
NAMES = {
    "policy": (["policy", "PolicyNo", "contract_id"], ["poliza", "polisnr"]),
    "year": (["year", "Period", "calendar_year"], ["ejercicio", "vuosi"]),
    "years": (["exposure", "Expo", "policy_years"], ["riesgo", "vakuutusvuodet"]),
    "days": (["days", "exposure_days"], ["dias", "dagen"]),
    "months": (["months", "exposure_months"], ["meses", "maanden"]),
    "start": (["start", "effective_date", "valid_from"], ["desde", "ingang"]),
    "end": (["end", "expiry_date", "valid_to"], ["hasta", "afloop"]),
    "premium": (["premium", "GWP"], ["prima", "maksu"]),
    "type": (["transaction", "trans_type"], ["operacion", "soort"]),
    "count": (["claims", "ClaimNb", "n_claims"], ["siniestros", "aantal"]),
    "amount": (["amount", "incurred", "ClaimCost"], ["importe", "bedrag"]),
    "average": (["average_cost", "severity"], ["coste_medio", "gemiddeld"]),
    "claim": (["claim_id", "ClaimNo", "claim"], ["expediente", "dossier"]),
    "loss": (["loss_date", "AccidentDate"], ["ocurrencia", "voorval"]),
    "booked": (["booked", "transaction_date"], ["asiento", "geboekt"]),
    "valued": (["valuation_date", "as_at"], ["corte", "peildatum"]),
    "paid": (["paid", "paid_to_date"], ["pagado", "betaald"]),
    "reserve": (["reserve", "outstanding"], ["pendiente", "openstaand"]),
    "zone": (["zone"], ["zona"]),
    "age": (["age"], ["edad"]),
    "bonus": (["bonus_malus"], ["bonificacion"]),
    "discount": (["discount"], ["descuento"]),
    "past_frequency": (["past_claim_frequency"], ["historial"]),
    "past_claims": (["prior_claims"], ["anteriores"]),
    "sum_insured": (["sum_insured"], ["suma"]),
    "seniority": (["years_with_us"], ["antiguedad"]),
    "built": (["build_year"], ["bouwjaar"]),
    "since": (["customer_since"], ["alta"]),
    "serial": (["row_id"], ["fila"]),
    "closed": (["closed_date"], ["cierre"]),
    "deductible": (["deductible"], ["franquicia"]),
}
POLICY_DECOYS = ["bonus", "discount", "past_frequency", "past_claims", "sum_insured", "seniority", "built", "since"]
# A decoy, and the columns whose name it may take.
IMPOSTORS = {
    "bonus": ["years"],
    "discount": ["years"],
    "past_frequency": ["years"],
    "seniority": ["years", "months"],
    "past_claims": ["count"],
    "sum_insured": ["amount"],
    "deductible": ["amount"],
    "built": ["year"],
    "since": ["start"],
    "serial": ["policy", "claim"],
    "closed": ["loss"],
}
COVERS = ["years", "days", "months", "dates", "ledger"]
CLAIMS = ["on the row", "averaged", "joined", "listed", "payments", "snapshots", "paid and reserve", "loss runs"]
NAMINGS = ["usual", "foreign", "random", "misleading"]


def days(numbers):
    return pd.to_timedelta(numbers, "D")


def simulate_book(policies=900):
    """Two years of policies, each covered within the calendar year, and their claims."""
    random, rows = np.random.default_rng(24), 2 * policies
    book = pd.DataFrame({"policy": np.repeat(1 + np.arange(policies), 2), "year": np.tile([2022, 2023], policies)})
    book["days"] = np.where(random.random(rows) < 0.5, 365, random.integers(20, 365, rows))
    book["end"] = pd.to_datetime(book["year"].astype(str) + "-12-31")
    book = book.assign(
        start=book["end"] - days(book["days"] - 1),
        years=(book["days"] / 365).round(4),
        months=(book["days"] / 365 * 12).round(3),
        zone=random.choice(list("ABC"), rows),
        age=random.integers(18, 80, rows),
        bonus=random.uniform(0.5, 1.5, rows).round(2),
        discount=random.random(rows).round(2),
        past_claims=random.poisson(0.4, rows),
        sum_insured=random.lognormal(11, 0.7, rows).round(),
        seniority=random.geometric(0.25, rows),
        built=random.integers(1995, 2022, rows),
    )
    book["since"] = book["start"] - days(random.integers(0, 1500, rows))
    book["past_frequency"] = (book["bonus"] * random.gamma(6, 0.04, rows)).round(2)
    book["premium"] = (500 * book["bonus"] * book["years"]).round(2)
    book["count"] = random.poisson(0.45 * book["bonus"] * book["years"])
    claims = book.loc[book.index.repeat(book["count"]), ["policy", "year", "start", "days"]].reset_index(names="row")
    claims = claims.assign(
        claim=1 + random.permutation(len(claims)),
        loss=claims["start"] + days(random.integers(0, claims["days"])),
        amount=random.gamma(2, 800, len(claims)).round(2) + 10,
        deductible=random.choice([150, 300, 500], len(claims)),
    )
    claims["closed"] = claims["loss"] + days(random.integers(5, 300, len(claims)))
    book["amount"] = claims.groupby("row")["amount"].sum().reindex(book.index, fill_value=0)
    return book.assign(average=(book["amount"] / book["count"]).fillna(0).round(4)), claims


BOOK, CLAIM_ROWS = simulate_book()
TRUTH = BOOK.groupby("year")[["years", "count", "amount"]].sum()


def write_layout(folder, seed, cover=None, claims=None, naming=None):
    """Write the book, and return its files and a description. What is not given is drawn."""
    random = np.random.default_rng(seed)
    cover, kind, naming = cover or random.choice(COVERS), claims or random.choice(CLAIMS), naming or NAMINGS[seed % 4]
    cover = "dates" if cover == "ledger" and kind == "joined" else cover
    columns = ["policy", "zone", "age", "premium", *(["start", "end"] if cover in COVERS[3:] else ["year", cover])]
    columns += [decoy for decoy in POLICY_DECOYS if random.random() < 0.4]
    columns += {"on the row": ["count", "amount"], "averaged": ["count", "average"]}.get(kind, [])
    book = BOOK[columns]
    if cover == "ledger":
        book = with_endorsements(book, random)
    elif "year" in book and random.random() < 0.3:
        book = book.assign(year=book["year"].astype(str) + "Q4")
    if kind == "joined":
        book = book.join(CLAIM_ROWS.set_index("row")[["claim", "amount"]].convert_dtypes())
    tables = {"policies": book} | ({"claims": claims_table(kind, random)} if kind in CLAIMS[3:] else {})

    usual = {column: random.choice(names[0]) for column, names in NAMES.items()}
    for name, table in tables.items():
        table = table.assign(serial=1 + np.arange(len(table))) if random.random() < 0.3 else table
        if name == "claims" or kind == "joined":
            table = table.reset_index(drop=True)
        table = table[random.permutation(table.columns)]
        table.rename(columns=draw_names(table.columns, usual, naming, random)).to_csv(
            folder / f"{name}.csv", index=False
        )
    return [folder / f"{name}.csv" for name in tables], f"{cover}, claims {kind}, {naming} names"


def with_endorsements(book, random):
    """Changes of premium in the middle of some terms, which change no cover."""
    changes = book[(book["end"] - book["start"]).dt.days > 200].sample(frac=0.2, random_state=1)
    shares = random.choice([0.1, 0.05] if random.random() < 0.5 else [0.1, -0.05], len(changes))
    changes = changes.assign(start=changes["start"] + days(100), premium=(changes["premium"] * shares).round(2))
    changes[changes.columns.intersection(["count", "amount", "average"])] = 0
    ledger = pd.concat([book.assign(type="New"), changes.assign(type="Endorsement")]).sort_index(kind="stable")
    return ledger if random.random() < 0.7 else ledger.drop(columns="type")


def claims_table(kind, random):
    decoys = [decoy for decoy in ("closed", "deductible") if random.random() < 0.4]
    claims = CLAIM_ROWS[["claim", "policy", "loss", "amount", *decoys]]
    amount, last_day = claims["amount"], pd.Timestamp("2023-12-31")
    if kind == "listed":
        return claims
    first = (amount * random.uniform(0.1, 0.9, len(claims))).round(2)
    if kind == "payments":
        later = (claims["loss"] + days(40)).clip(upper=last_day)
        return pd.concat(
            [claims.assign(amount=first, booked=claims["loss"]), claims.assign(amount=amount - first, booked=later)]
        )
    earlier = claims.assign(
        amount=(amount * random.uniform(0.7, 1.1, len(claims))).round(2), valued=pd.Timestamp("2023-06-30")
    )
    rows = pd.concat([earlier[earlier["loss"] <= earlier["valued"]], claims.assign(valued=last_day)])
    if kind == "paid and reserve":
        paid = np.where(rows["valued"] == last_day, 1, 0.5) * first[rows.index].to_numpy()
        return rows.assign(paid=paid.round(2), reserve=(rows["amount"] - paid.round(2)).round(2)).drop(columns="amount")
    return rows.drop(columns="valued") if kind == "loss runs" else rows


def draw_names(columns, usual, naming, random):
    """Under `misleading`, decoys take the names of true columns, and an average is called an amount."""
    names = {column: usual[column] for column in columns}
    for place, column in enumerate(columns):
        if naming in ("foreign", "random") and random.random() < 0.4:
            names[column] = random.choice(NAMES[column][1]) if naming == "foreign" else f"v{place}"
    if naming == "misleading":
        names |= {"average": usual["amount"]}
        for decoy in columns:
            victims = [column for column in IMPOSTORS.get(decoy, []) if names.get(column) == usual[column]]
            if victims and random.random() < 0.7:
                names[decoy], names[victims[0]] = usual[victims[0]], f"x{len(victims[0])}{victims[0][-1]}"
    return names
