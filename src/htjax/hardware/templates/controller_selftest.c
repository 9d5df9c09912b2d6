{% set count = vectors.control | length %}
{% set control = law.fields[-1] %}
/*
 * Holds {{ name }}.c to {{ count }} samples of htjax's simulation. Run it on the target:
 *
 *   cc -std=c99 {{ name }}.c {{ name }}_selftest.c -lm && ./a.out
 *
 * In firmware, define {{ prefix }}_NO_MAIN and call {{ name }}_selftest. It gives 0 if all is well,
 * k if the control of the k-th sample is wrong, -1 if the last state is, and -2 if a measurement
 * that is not finite gets through.
 */
#include <math.h>

#include "{{ name }}.h"

enum { SAMPLES = {{ count }} };

{% for field in law.wires + [control] %}
static const {{ real }} {{ field.name }}s[SAMPLES * {{ prefix }}_{{ field.name | upper }}S] = {{ numbers(vectors[field.name].ravel()) }};

{% endfor %}
/* The fields of the state after those samples, one after the other */
static const {{ real }} last[{{ vectors.last.size }}] = {{ numbers(vectors.last) }};

static int is_near({{ real }} found, {{ real }} wanted, {{ real }} tolerance)
{
    return found - wanted <= tolerance && wanted - found <= tolerance;
}

static int is_last(const {{ name }}_state *state)
{
    int is_right = state->samples == SAMPLES && state->failed == 0;
{% for field in law.fields %}
    {{ field | each("is_right &= is_near(state->@, last[%d + #], %s);" % (field.start, numbers(vectors.tolerances[loop.index0]))) }}
{% endfor %}
    return is_right;
}

int {{ name }}_selftest(void);

int {{ name }}_selftest(void)
{
    {{ name }}_state state;
    {{ real }} control[{{ prefix }}_CONTROLS], held[{{ prefix }}_CONTROLS];
    const {{ real }} broken[{{ prefix }}_MEASUREMENTS] = {NAN};

    {{ name }}_init(&state);
    for (int k = 0; k < SAMPLES; ++k) {
        {{ name }}_step(
            &state, &measurements[k * {{ prefix }}_MEASUREMENTS], &commands[k * {{ prefix }}_COMMANDS], control);
        for (int i = 0; i < {{ prefix }}_CONTROLS; ++i) {
            const {{ real }} wanted = controls[k * {{ prefix }}_CONTROLS + i];
            if (!is_near(control[i], wanted, {{ numbers(vectors.tolerances[-1]) }})) return k + 1;
        }
    }
    if (!is_last(&state)) return -1;

    {{ name }}_step(&state, broken, commands, held);
    for (int i = 0; i < {{ prefix }}_CONTROLS; ++i) {
        if (!is_near(held[i], control[i], 0)) return -2;
    }
    return is_last(&state) && state.skipped == 1 ? 0 : -2;
}

#ifndef {{ prefix }}_NO_MAIN
#include <stdio.h>

int main(void)
{
    const int result = {{ name }}_selftest();
    if (result == 0) {
        puts("{{ name }}: passed");
    } else {
        printf("{{ name }}: FAILED with the code %d\n", result);
    }
    return result != 0;
}
#endif
