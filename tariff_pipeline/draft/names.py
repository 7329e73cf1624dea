"""What columns tend to be called. A name is one witness to a role, and the values are the other.

The patterns are searched in a name written as lower-case words joined by `_`.
"""

# Exposure
EXPOSURE = r"expo|earned_?(years|days|months|units)|jahreseinh|^(ecy|eey)$"
PLAIN_EXPOSURE = r"^(earned_)?expo(sure|sition)?(_years?)?$"
TIME_AT_RISK = (
    r"durat|dauer|dur[eé]e|^insured$|(policy|car|risk|vehicle|person|member)_?(years|months)|days|hours|"
    r"months|weeks|at_risk"
)

# Claims and money
COUNT = (
    r"^n$|^n(b|um|o|r)?_|n_?claims?|claims?_?(count|cnt|nb|no|n$|num|ind)|num\w*claims|^claims?$|"
    r"(?<!dis)(?<!ac)count$|antskad|anzahl|nb_?sin|freq"
)
AMOUNT = r"amount|amt|cost|cst|kost|paid|payment|incur|loss|aufwand|montant|charge|indemn|claims?_?(size|sum|total)"
RESERVE = r"reserv|outstanding|^os(_|$)|r[uü]ckstell|provision"
PAID = r"paid|payment|zahlung|r[eè]gl"
RECOVERY = r"recov|salvage|subrog|regress|recours"
INCURRED = r"incur|aufwand|ultimate"
MOVEMENT = r"change|chg|movement|mvm?t|delta|increment|(^|_)(this|diff|trans\w*)(_|$)|[aä]e?nderung|variation"
POSITION = r"(^|_)(cum\w*|kum\w*|to_date|itd|os)(_|$)|outstanding|balance"
AVERAGE = r"aver|avg|mean|moyen|severity|per_claim"
CLAIM = r"claim|clm|sinistr|schaden|skad|(^|_)loss|accident|incurred|fault|injur"
BARE_CLAIM = r"^(claim|schaden|sinistre|skade)$"
# The claims of earlier years, which are a factor and no outcome.
EARLIER = r"prev|prior|past|last_?(y|\d)|hist|earlier|(^|_)lag|no_claim|claims?_free|ncd|ncb|vorj"
COVER = r"(?<!re)(?<!dis)cover"
INSURED = rf"insured|(^|_)(value|tiv|si)(_|$)|{COVER}|capital|limit|deduct|excess|franchise|price"
PREMIUM = r"prem(?!ises)|pr[aä]e?mie|^prime|^(gwp|gep)$"

# Years and dates
YEAR = r"(^|_)(year|yr|jahr|ann[eé]e|jaar|år)$"
PERIOD = YEAR + r"|period|quart|semest|half|month$|wave|^(t|time|fy|ay|uw?y)$"
UNDERWRITING = r"(^|_)(uw|u_w|uw?y|yoa)(_|$)|underwrit|of_account|zeichn|souscr"
DEVELOPMENT = r"(^|_)(dev|development|lag|maturity|eval\w*|abwickl\w*)(_|$)"
# Years and dates that describe the risk, and not the period of cover.
NOT_EXPERIENCE = r"birth|born|buil|model|veh|car|constr|manuf|licen|regist|since|join|first"
START = r"start|beg(in|$)|incept|from|effective|d[eé]but|last_renew"
END = r"(^|_)(end|to|until|fin)(_|$)|expir|ablauf|ende|next_renew"
LOSS_DATE = r"occur|accident|loss|incident|surven|schaden"
OTHER_DATE = r"paid|pay|report|notif|clos|settl|trans|book"
DATE = r"date|dat$|datum"
REPORTED = r"report(?!ing)|notif|advi[sc]|fnol|meld|d[eé]clar|(^|_)open|regist|receiv|lodge|(^|_)made(_|$)"
BOOKED = r"book|trans|post(ed|ing)|entry|movement|account|buchung|compta"
VALUED = r"valu(ed|ation)|(^|_)as_?(of|at)(_|$)|snapshot|reporting|period_end|(month|quarter|year)_end|stichtag"
# Dates in a table of claims that do not say when a figure became known.
NOT_DEVELOPMENT = (
    r"clos|settl|final|(^|_)(fin|last|latest|due)(_|$)|reopen|birth|born|start|incept|expir|renew|(policy|cover)_?end|"
    r"^end|extract|export|updat|modif"
)

# Identifiers and factors
PERSONAL = r"(^|_)(name|address|street|e_?mail|phone)$"
IDENTIFIER = r"^id|_id$|(^|_)(key|no|nr|num|number|ref|contract)$|^pol(ic[ye])?$|nummer$"
ROW = r"^(row|line|record|serial|index)(_|$)"
POLICY = r"pol|contra[ct]|vertrag"
RISK = r"veh|risk|item|object|cover|unit|regist|plate"
CODE = (
    r"post_?(al)?_?code|zip|plz|code|(^|_)(zone?|region|area|make|brand|model|district|dep\w*|county|"
    r"state|territory|agent|broker|occupation|colou?r|type|body|channel)$"
)
LONGITUDE = r"(^|_)(lon|long|lng|longitude)$"
LATITUDE = r"(^|_)(lat|latitude)$"
SPLIT = r"(^|_)(fold|split|holdout|train|test|random|rand|sample)(_|$)"
SPLIT_VALUES = r"(?:train|test|learn)(?:ing)?|val|valid|validation|holdout|dev"
PROTECTED = r"(^|_)(sex|sexe|gender|kon|kön|male|female|geschlecht|nationality|ethnic\w*|race|religion|disab\w*)(_|$)"

# Ledgers
TRANSACTION = r"(^|_)(trans_type|transaction|txn|trx|movement|endorsement|mta)(_|$)"
BEGINNINGS = r"new|^nb$|incept|issue|active|in.?force|neu|nouv"
CHANGES = r"endors|adjust|cancel|^mta$|reinstat|revers|storno|nachtrag|avenant|r[eé]sili"

# Perils
PERIL = (
    rf"peril|g[ua]+rant|{COVER}|benefit|cause|(claim|loss|damage)_?(type|kind|categ\w*)|type_of|schadenart|gefahr|"
    r"sparte"
)
PERIL_VALUES = (
    r"tpl|liab|third.party|bodily|injur|damage|collision|kasko|glas|windsc|theft|burgl|fire|storm|water|flood|hail|"
    r"dental|hospital|^(?:vol|incendie|feuer|diebstahl|haftpflicht)$"
)
