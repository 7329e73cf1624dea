-- Run on every connection: its settings, and how text becomes numbers and dates.
-- Each macro gives NULL for what it cannot read.
SET enable_progress_bar = true;
SET enable_progress_bar_print = false;
-- A timestamp's day must not depend on where the review runs.
SET TimeZone = 'UTC';
-- This optimizer would lift the slow branches of the macros out of their `coalesce`, and run them on every row.
SET disabled_optimizers = 'common_subexpressions';

-- Without spaces, tabs and no-break spaces at either end.
CREATE TEMPORARY MACRO trimmed(text) AS trim(text, ' ' || chr(9) || chr(160) || chr(8239));

-- Full-width digits and signs as ASCII. Each use of `text` copies the caller's expression, and slows the planning.
CREATE TEMPORARY MACRO narrowed(text) AS translate(
    text, '０１２３４５６７８９＋－．，／（）＄￥' || chr(12288), '0123456789+-.,/()$¥ '
);

-- Without currency, with one kind of space, and with a leading minus for (12), 12- and the typographic dashes.
{% set currency_codes = 'EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CAD|AUD|NZD|JPY|INR|ZAR' %}
CREATE TEMPORARY MACRO bare_number(text) AS regexp_replace(
    trim(regexp_replace(
        translate(narrowed(text), chr(160) || chr(8239) || chr(8201) || chr(9) || '''’−–', '      --'),
        '(?:US|[ACR])?\p{Sc}|\b(?:{{ currency_codes }}|kr\.?|Fr\.)|zł|Kč', '', 'g'
    )),
    '^(?:\( *(.*?) *\)|- *(.*)|(.*?) *-)$', '-\1\2\3'
);

-- A number whose digits are grouped in threes, or in the Indian way.
CREATE TEMPORARY MACRO grouped_number(text) AS CASE
    WHEN regexp_full_match(text, '[-+]?(\d+|[1-9]\d{0,2}(([, ]\d{3})+|(,\d\d)+,\d{3}))?(\.\d*)?')
        THEN TRY_CAST(translate(text, ', ', '') AS DOUBLE)
END;

-- A number with a decimal point. The first branch reads nearly all values, so the patterns run only on the rest.
CREATE TEMPORARY MACRO number_with_point(text) AS coalesce(
    CASE WHEN NOT contains(text, '_') THEN TRY_CAST(text AS DOUBLE) END,
    CASE WHEN regexp_full_match(text, ' *[-+]?\d+,\d+[eE][-+]?\d+ *')
        THEN TRY_CAST(replace(text, ',', '.') AS DOUBLE)
    END,
    grouped_number(bare_number(text))
);

-- A number with a decimal comma, which is rewritten with a point.
CREATE TEMPORARY MACRO number_with_comma(text) AS number_with_point(CASE
    WHEN NOT contains(text, '.') AND TRY_CAST(replace(text, ',', '.') AS DOUBLE) IS NOT NULL
        THEN replace(text, ',', '.')
    WHEN regexp_matches(text, '\d[eE][-+]?\d') THEN text
    ELSE translate(bare_number(text), '.,', ',.')
END);

-- A date's text, without the time of day and the zone that may follow it.
CREATE TEMPORARY MACRO without_time(text) AS regexp_replace(
    trimmed(text), '(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm]|Z|UTC|[-+]\d\d:?\d*)?$', ''
);

-- Dates whose spelling says which part is which.
CREATE TEMPORARY MACRO self_evident_date(text) AS CASE
    WHEN regexp_full_match(text, '\d{4}[-/.]\d\d?[-/.]\d\d?')  -- 2024-01-05
        THEN TRY_CAST(translate(text, '/.', '--') AS DATE)
    WHEN regexp_full_match(text, '\d{8}')  -- 20240105
        THEN try_strptime(text, '%Y%m%d')::DATE
    WHEN regexp_full_match(text, '[3-7]\d{4}([.,]\d+)?')  -- 45296: spreadsheets count days from the end of 1899.
        THEN DATE '1899-12-30' + TRY_CAST(text[:5] AS INTEGER)
    WHEN regexp_full_match(text, '\d\d?[-. ]*\pL+[-., ]*\d\d')  -- 5-Jan-24
        THEN try_strptime(translate(text, '-., ', ''), ['%d%b%y', '%d%B%y'])::DATE
    WHEN regexp_full_match(text, '\d\d?[-. ]*\pL+[-., ]*\d{4}')  -- 5 January 2024
        THEN try_strptime(translate(text, '-., ', ''), ['%d%b%Y', '%d%B%Y'])::DATE
    WHEN regexp_full_match(text, '\pL+ \d\d?,? \d{4}')  -- January 5, 2024
        THEN try_strptime(replace(text, ',', ''), ['%b %d %Y', '%B %d %Y'])::DATE
END;

-- Dates that need the order of day and month: `day_and_month` is '%d/%m' or '%m/%d'.
-- 24-01-05 could also have its year first, so it needs a pattern in `date_format`.
CREATE TEMPORARY MACRO ordered_date(text, day_and_month) AS CASE
    WHEN regexp_full_match(text, '\d\d?[-/.]\d\d?[-/.]\d{4}')
        THEN try_strptime(translate(text, '-.', '//'), day_and_month || '/%Y')::DATE
    WHEN regexp_full_match(text, '\d\d?[/.]\d\d?[/.]\d\d')
        THEN try_strptime(translate(text, '.', '/'), day_and_month || '/%y')::DATE
END;

-- A date in any of these spellings, or in full-width digits. The quick ISO form comes first.
CREATE TEMPORARY MACRO any_date(text, day_and_month) AS coalesce(
    CASE WHEN strlen(text) = 10 AND text LIKE '____-__-__' THEN TRY_CAST(text AS DATE) END,
    self_evident_date(without_time(text)),
    ordered_date(without_time(text), day_and_month),
    CASE WHEN regexp_matches(text, '^[０-９]{4}')
        THEN try_strptime(translate(narrowed(text), '/.', '--'), '%Y-%m-%d')::DATE
    END
);

CREATE TEMPORARY MACRO is_fiscal_year(text) AS regexp_full_match(text, '(?i)FY ?\d{4}')
    OR regexp_full_match(text, '(?i)(FY ?)?\d{4} ?[-/–] ?(\d\d)?\d\d')
    AND (TRY_CAST(regexp_extract(text, '\d{4}') AS INTEGER) + 1) % 100 = TRY_CAST(right(text, 2) AS INTEGER);
CREATE TEMPORARY MACRO as_year(number) AS CASE
    WHEN number BETWEEN 1900 AND 2199 AND number = floor(number) THEN number::SMALLINT
END;

-- The year of a period such as 2023Q1, Q1 2023, 2023-S1, 2023-01, 202301 or FY2023; of 2023/24, the first.
CREATE TEMPORARY MACRO year_of_period(text) AS as_year(TRY_CAST(coalesce(
    nullif(regexp_extract(text, '(?i)^(\d{4})[-/ ._]?([QTK][1-4]|[1-4]Q|[SH][12]|[MP]?(0[1-9]|1[0-2])|[MP][1-9])$', 1), ''),
    nullif(regexp_extract(text, '(?i)^([QTK][1-4]|[1-4]Q|[SH][12]|0?[1-9][-/.]|1[0-2][-/.])[-/ ._]?(\d{4})$', 2), ''),
    CASE WHEN is_fiscal_year(text) THEN regexp_extract(text, '\d{4}') END
) AS INTEGER));

-- Systems write 1900-01-01 or 9999-12-31 for "unknown", and an end decades away for "until cancelled".
CREATE TEMPORARY MACRO is_real_date(day) AS year(day) BETWEEN 1901 AND 2098;
CREATE TEMPORARY MACRO real_end(first_day, last_day) AS CASE WHEN last_day - first_day < 20 * 366 THEN last_day END;

-- How far into its year a day begins.
CREATE TEMPORARY MACRO share_of_year(day) AS (dayofyear(day) - 1) / dayofyear(make_date(year(day), 12, 31));
