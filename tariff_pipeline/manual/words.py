"""The words by which a manual's headings, titles and amounts are known."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

from tariff_pipeline.manual.cells import CURRENCY

Amount = Literal["base rate", "fixed fee", "minimum premium"]

_PRICE = r"(rate|premium|price|amount)"
_YEARLY = r"((annual|yearly) )?"
AMOUNTS: dict[Amount, str] = {
    "base rate": rf"{_YEARLY}(base|basic|basis) ?{_YEARLY}{_PRICE}s?"
    r"|prime de base|(basis|grund)(pramie|premie|beitrag)",
    "fixed fee": r"((fixed|flat|policy|admin|administration|administrative|expense) ?)+(fee|expense|charge|cost)s?"
    r"|expense constant|frais fixes",
    "minimum premium": rf"{_YEARLY}min(imum)? ?(annual |policy )?{_PRICE}|prime minim\w+|mindest(pramie|beitrag)",
}
# These name an amount only where they cannot be a level.
SHORT_AMOUNTS: dict[Amount, str] = {
    "base rate": r"base|basis|intercept|constant",
    "fixed fee": r"fees?",
    "minimum premium": r"min|minimum",
}
FACTOR = r"((rating|risk|tariff) )?(factor|variable|characteristic|criterion|feature|table)( ?name| ?\d)?|item|parameter|term|field|name|facteur|critere|merkmal"  # noqa: E501
LEVEL = r"((factor|rating) )?(level|band|value|option|range|label|key)s?|niveau|modalite|auspragung|stufe"
LEVEL_BESIDE_FACTOR = r"class|category|group|segment|code"
PERIL = r"perils?|risk type"
PERIL_BESIDE_FACTOR = r"cover|coverage|section|guarantee|garantie"
FROM = r"from|min|minimum|lower|lower bound|low|at least|over|above|von"
TO = r"to|max|maximum|upper|upper bound|high|up to|below|under|bis"
DISCOUNT = r"discounts?|reductions?|rebates?|rabatt"
SURCHARGE = r"surcharges?|loadings?|loads?|zuschlag|majoration"
CHANGE = r"adjustments?|changes?"
RELATIVITY = r"relativit(y|ies|e)|rel|factors?|multipliers?|coefficients?|coeff?|differentials?|faktor|multiplicateur"
VALUE = rf"{RELATIVITY}|{DISCOUNT}|{SURCHARGE}|{CHANGE}|(base )?{_PRICE}s?|percent(age)?|pct|value"
REMARK = r"(notes?|comments?|remarks?|descriptions?|reasons?|source|explanation|unnamed \d+)"
STATISTIC = r"weight|share|std error|standard error|no|nr|id|index|row"
VOLUME = r"(earned )?exposures?|(policy|vehicle|car) years|policies|policy count|claim count"
BASE_FLAG = r"(is )?(base|reference)( level| class| flag)?"
TOTAL = r"((grand|sub) ?)?total"
DOCUMENT = r"version|edition|issue|page|year|tariff year|revision|(effective|valid)( date| from)?|date"
# Columns or sheets that are named so are alternatives, and must not be added up as perils.
EDITION = (
    r"current|proposed|old|new|previous|prior|indicated|selected|fitted|draft|final|copy|net|gross|(19|20)\d\d|v\d+"
    r"|only|tpo|tpft|third.party,? fire|frequency|severity"
)
# Without a heading `peril`, columns or sheets may as well be the levels of a factor, unless one is named like this.
A_PERIL = (
    r"\w*(fire|theft|burglary|liability|damage|injury|glass|screen|collision|water|storm|flood|hail|quake|accident"
    r"|haftpflicht|kasko|feuer|diebstahl|incendie|dommage)\w*|m?tpl|third.party|bi|pd|od|ad|rc|casco|vol|wind|weather"
    r"|subsidence|buildings?|contents|property|legal|assistance|medical|peril"
)
ANOTHER_UNIT = (
    r"(monthly|quarterly|weekly|daily|(six|6).month|semi.?annual|half.yearly) (base )?(rate|premium)s?"
    r"|(rate|premium)s? (are |is )?(in \S+ )?"
    r"(per (month|quarter|week|day|mille|\W?1[,. ]?000?)|for (six|6) months)"
)
OTHERS = r"(all|any) (others?|else)( [a-z]+)?|others?|else|everything else|rest|remainder|otherwise"
PER_YEAR = r"\bper ((policy|vehicle|car|risk|exposure)([ -]years?)?|year|annum|unit of exposure)\b"
OPERATION = r"type|kind|method|operation|operator|unit|basis|applies( to)?|condition"
YES, NO = r"yes|y|true|1", r"no|n|false|0"
NO_VALUE = r"missing|blank|empty"
UNKNOWN = r"unknown|not (known|stated|given)|n a|na"


@lru_cache  # Each text is tried against many words.
def plain(text: str) -> str:
    """Reduce a text to lower-case words, without accents, currencies, punctuation or a later part in brackets."""
    text = re.sub(rf"(?<=.)[(\[][^)\]]*[)\]]|{CURRENCY}", " ", text.lower())
    return " ".join(re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))))


def says(text: str, words: str) -> bool:
    """Whether a text is one of these words."""
    return bool(re.fullmatch(words, plain(text)))


def mentions(text: str, words: str) -> bool:
    return bool(re.search(rf"\b({words})\b", text.lower().replace("_", " ")))


@lru_cache
def amount_named(text: str, may_be_short: bool = True) -> Amount | None:
    """Say which amount a label names. One for another unit than a year of one policy is none."""
    text = re.sub(PER_YEAR, "", text.lower().replace("_", " "))
    if mentions(text, r"per|month(ly)?|quarter(ly)?|daily|weekly|mille") or "\u2030" in text:
        return None
    for amount, words in AMOUNTS.items():
        if says(text, words) or (may_be_short and says(text, SHORT_AMOUNTS[amount])):
            return amount
    return None


def subject_of(title: str) -> str:
    """Take what a table is about from its title: `Table 3: Driver age factors (years)` is about `Driver age`."""
    title = re.sub(
        r"(?i)^((table|section|step) ?[a-z]?[\d.]*\s*[-:.)\u2013\u2014]|table [\d.]+ |\d+[.)] )\s*", "", title
    )
    title = re.sub(r"\s*[(\[][^)\]]*[)\]]|[\s:*]+$", "", title)
    title = re.sub(rf"(?i)^(\w+ )?({VALUE}) (by|for|per) ", "", title)
    return re.sub(rf"(?i)[\s:,-]+(rating )?({RELATIVITY}|table|grid)$", "", title).strip()


def is_title(text: str) -> bool:
    """Whether a text may name a table or a level, as a sentence does not."""
    is_remark = re.match(r"(?i)[*#(]|(notes?|source|nb)\b", text) or text.endswith(".")
    return not is_remark and len(subject_of(text).split()) <= 6
