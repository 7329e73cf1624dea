{# Shared by the statements that take a `plan`, which is a Plan of ingest/plan.py. Import it `with context`. #}

{# The path of a row's file. `source` is 0 for the policies and 1 for the claims. #}
{% macro file_path() %}{{ plan.files | literal }}[source + 1][file + 1]{% endmacro %}

{# Sum up each level of a factor in the `rows`, and keep the results for `of_levels`, which is faster than a join. #}
{% macro keep_by_level(name, factor, aggregate, rows) -%}
    SET VARIABLE {{ name }}_{{ factor }} = (
        WITH levels AS MATERIALIZED (SELECT {{ factor }} AS code, {{ aggregate }} AS value FROM {{ rows }} GROUP BY code)
        SELECT list(coalesce(value, 0) ORDER BY code)
        FROM (SELECT unnest(range(coalesce(max(code), 0)::BIGINT + 1)) AS code FROM levels) LEFT JOIN levels USING (code)
    );
{%- endmacro %}

{# What `keep_by_level` has kept under a name for the levels of a row, summed over the factors. #}
{% macro of_levels(name) -%}
    (0{% for factor in plan.factors %} + coalesce(getvariable('{{ name }}_{{ factor }}')[{{ factor }}::BIGINT + 1], 0){% endfor %})
{%- endmacro %}

{# The numbers of the perils that a stored row belongs to: a policy's covers, or the perils that take a claim. #}
{% macro perils_passed() -%}
    [{% for prefix in plan.peril_prefixes %}CASE WHEN {{ prefix }}passes THEN {{ loop.index }}::SMALLINT END, {% endfor %}]
{%- endmacro %}

{# The first day that is not yet earned. #}
{% macro earned_until() %}{{ plan.earned_until | literal }}::DATE{% endmacro %}

{# A policy's first day without cover; NULL where its dates are no good. #}
{% macro stop_day() -%}
    {% set day_after_end = 'last_day + %d' % plan.end_inclusive %}
    CASE
        {% if plan.cancellable %}
        WHEN cancelled IS NOT NULL AND reason IS NULL
            THEN least({{ day_after_end }}, greatest(cancelled + 1, first_day))
        {% endif %}
        WHEN last_day >= first_day THEN {{ day_after_end }}
        {% if plan.valuation_date %}
        WHEN last_day IS NULL AND reason IS NULL THEN greatest(first_day, {{ earned_until() }})
        {% endif %}
    END
{%- endmacro %}

{# The day by whose rates a row was priced. #}
{% macro priced_on() %}{{ 'term_start' if plan.is_dated_ledger else 'first_day' }}{% endmacro %}

{# A row's exposure from one day up to another. A day is 1/365 or 1/366 of its own calendar year. #}
{% macro years_between(start, stop) -%}
    {% set decimal = plan.types.exposure %}
    (
        (year({{ stop }}) - year({{ start }}))::{{ decimal }}
        + share_of_year({{ stop }})::{{ decimal }} - share_of_year({{ start }})::{{ decimal }}
    ){{ ' * cover' if plan.has_pieces }}
{%- endmacro %}

{# Pro-rate a value between two cumulative shares. Both ends are rounded first, so the parts add up to the whole. #}
{% macro part_between(value, decimal, share_before, share_after) -%}
    (coalesce({{ value }}, 0) * {{ share_after }})::{{ decimal }}
        - (coalesce({{ value }}, 0) * {{ share_before }})::{{ decimal }}
{%- endmacro %}
