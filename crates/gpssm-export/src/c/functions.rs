//! The prior mean, the GP's inputs and the sensor as C functions, each with its Jacobian.

use gpssm_expr::{Expr, Function, Graph, Operand, Order};
use gpssm_model::internal::Parts;

use super::text::{number, table};

/// A function of the first `width` inputs of a graph, with the learned constants put in.
struct Map {
    graph: Graph,
    width: usize,
    values: Vec<Expr>,
    /// The Jacobian's entries that are not always zero, each with its place, row by row.
    slopes: Vec<(usize, Expr)>,
}

impl Map {
    fn new(function: &Function, width: usize, constants: &[f64]) -> Self {
        let mut graph = Graph::new();
        let free = (0..width).map(|input| graph.input(input));
        let inputs: Vec<Expr> = free.chain(constants.iter().map(|&value| value.into())).collect();
        let registers = function.compose(&mut graph, &inputs, Order::First);
        let partials = function.partials().iter().filter(|partial| partial.input < width);
        Self {
            values: function.outputs().iter().map(|&register| registers[register]).collect(),
            slopes: partials
                .map(|one| (one.output * width + one.input, registers[one.register]))
                .collect(),
            graph,
            width,
        }
    }

    /// Its Jacobian and its value at zero, if it is only sums and multiples. A step also has constant slopes.
    fn affine(&mut self) -> Option<(Vec<f64>, Vec<f64>)> {
        let steps = self.graph.listing(&self.values).steps;
        if !steps.iter().all(|(name, _)| ["add", "sub", "mul", "div", "neg"].contains(&&name[..])) {
            return None;
        }
        let mut matrix = vec![0.0; self.values.len() * self.width];
        for (place, slope) in &self.slopes {
            matrix[*place] = slope.as_number()?;
        }
        let offsets = self.graph.substitute(&self.values, &vec![0.0.into(); self.width]);
        Some((matrix, offsets.into_iter().map(Expr::as_number).collect::<Option<_>>()?))
    }

    /// A table is far smaller than the same sums written out.
    fn in_c(mut self, name: &str) -> String {
        let (rows, width, upper) = (self.values.len(), self.width, name.to_uppercase());
        let opening = format!("static void {name}(const real *z, real *value, real *slopes) {{\n");
        if let Some((matrix, offsets)) = self.affine() {
            let tables = table(&format!("{upper}_SLOPES"), matrix)
                + &table(&format!("{upper}_OFFSETS"), offsets);
            return format!(
                "\n{tables}{opening}    affine({rows}, {width}, {upper}_SLOPES, {upper}_OFFSETS, z, value, slopes);\n}}\n"
            );
        }
        let roots: Vec<Expr> =
            self.values.iter().copied().chain(self.slopes.iter().map(|slope| slope.1)).collect();
        let listing = self.graph.listing(&roots);
        let mut text = format!("\n{opening}    clear(slopes, {});\n", rows * width);
        for (at, (name, operands)) in listing.steps.iter().enumerate() {
            text += &format!("    const real t{at} = {};\n", operation(name, operands));
        }
        let values = (0..rows).map(|row| format!("value[{row}]"));
        let places = values.chain(self.slopes.iter().map(|(place, _)| format!("slopes[{place}]")));
        text.extend(
            places
                .zip(&listing.results)
                .map(|(place, result)| format!("    {place} = {};\n", operand(result))),
        );
        text + "}\n"
    }
}

fn operand(operand: &Operand) -> String {
    match operand {
        Operand::Number(value) => number(*value),
        Operand::Input(index) => format!("z[{index}]"),
        Operand::Step(index) => format!("t{index}"),
    }
}

fn operation(name: &str, operands: &[Operand]) -> String {
    let operands: Vec<String> = operands.iter().map(operand).collect();
    let (a, all) = (&operands[0], operands.join(", "));
    match name {
        "add" => operands.join(" + "),
        "sub" => operands.join(" - "),
        "mul" => operands.join(" * "),
        "div" => operands.join(" / "),
        "neg" => format!("-{a}"),
        "sign" => format!("R(({a} > 0) - ({a} < 0))"),
        "step" => format!("R({a} >= 0)"),
        // The library's own would hide a NaN.
        "min" | "max" => format!("isunordered({all}) ? R(NAN) : LIBM(f{name})({all})"),
        "abs" => format!("LIBM(fabs)({a})"),
        _ => format!("LIBM({name})({all})"),
    }
}

fn sensor(parts: &Parts) -> Map {
    Map::new(parts.measurement, parts.states.len(), parts.constants)
}

pub(super) fn has_linear_sensor(parts: &Parts) -> bool {
    sensor(parts).affine().is_some()
}

pub(super) fn all(parts: &Parts) -> String {
    let width = parts.states.len() + parts.inputs.len();
    let features = parts.gp.iter().map(|gp| Map::new(gp.features, width, &[]).in_c("features"));
    [Map::new(parts.mean, width, parts.constants).in_c("physics"), sensor(parts).in_c("sensor")]
        .into_iter()
        .chain(features)
        .collect()
}
