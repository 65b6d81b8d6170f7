//! The equation and the cost of a problem file, in words and formulas.

use std::borrow::Borrow;

use super::document::Item;
use super::sections::{GoalKeys, Sections, SpeciesKeys, is_periodic, is_set};

/// The equation and the cost. The first line of each is the formula, and the others explain it.
#[derive(Clone, Debug)]
pub(super) struct Statement {
    pub equation: Vec<String>,
    pub cost: Vec<String>,
    /// The constants, series, definitions, tables and outputs.
    pub names: Vec<String>,
}

impl Statement {
    pub fn new(sections: &Sections) -> Self {
        let mut equation = of_fields(sections);
        equation.append(&mut of_unknowns(sections));
        if let Some(end) = sections.time.1.end.as_ref().filter(|end| end.value.is_table()) {
            equation.push(format!("T is the free end time {}", end.source()));
        }
        for (_, keys) in &sections.phases {
            let name = text_or(&keys.name, "");
            let parts = [(" lasts for", &keys.duration), (" ends with the jump", &keys.jump)];
            equation.extend(relations(&format!("the phase {name}"), &parts));
        }
        for (_, keys) in &sections.constraints {
            let left = match (&keys.start, &keys.end, &keys.integral) {
                (Some(start), ..) => format!("at the start, {}", start.source()),
                (_, Some(end), _) => format!("at the end, {}", end.source()),
                (.., Some(integrand)) => format!("∫ ({}) dt", integrand.source()),
                _ => text_or(&keys.path, ""),
            };
            let left = keys
                .during
                .iter()
                .fold(left, |left, phase| format!("in the phase {}, {left}", phase.source()));
            let price = keys.soft.as_ref().map_or(String::new(), |price| {
                format!(", or else at the price {}", price.source())
            });
            let bounds =
                relations(&left, &[(" ≥", &keys.lower), (" ≤", &keys.upper), (" =", &keys.equals)]);
            equation.extend(bounds.into_iter().map(|bound| bound + &price));
        }
        Self { equation, cost: cost(sections), names: names(sections) }
    }
}

/// A line for each right side that is given.
fn relations(left: &str, parts: &[(&str, &Option<Item>)]) -> Vec<String> {
    let relation = |(sign, right): &(&str, &Option<Item>)| {
        Some(format!("{left}{sign} {}", right.as_ref()?.source()))
    };
    parts.iter().filter_map(relation).collect()
}

fn of_unknowns(sections: &Sections) -> Vec<String> {
    let Sections { states, controls, parameters, .. } = sections;
    let mut lines: Vec<String> = states
        .iter()
        .flat_map(|(name, _, keys)| match keys.is_algebraic {
            true => relations(name, &[(" solves 0 =", &keys.slope)]),
            false => relations(name, &[("' =", &keys.slope)]),
        })
        .collect();
    for (kind, all) in [("state", states), ("control", controls), ("parameter", parameters)] {
        for (name, _, keys) in all {
            if keys.is_field() == Ok(true) {
                lines.push(format!(
                    "{name} is a {kind} at each node of {}",
                    part(&keys.region, &keys.boundary)
                ));
            } else if kind != "state" && sections.has_space {
                lines.push(format!("{name} is a {kind}"));
            }
            let initial = keys.initial.clone().filter(|_| !is_periodic(&keys.initial));
            lines.extend(is_periodic(&keys.initial).then(|| format!("{name} ends as it began")));
            let parts = [
                (" starts at", &initial),
                (" ends at", &keys.last),
                (" ≥", &keys.lower),
                (" ≤", &keys.upper),
                (" is held for", &keys.hold),
                (" is one of", &keys.values),
                (" changes at a rate of at most", &keys.rate),
            ];
            lines.extend(relations(name, &parts));
        }
    }
    lines
}

fn of_fields(sections: &Sections) -> Vec<String> {
    let mut lines = Vec::new();
    let control = &sections.control;
    for (name, keys) in &sections.species {
        if sections.species_section.is_some() {
            lines.push(format!("for the species y = {name}:"));
        }
        lines.extend(if sections.has_mesh() {
            on_mesh(sections, name, keys)
        } else {
            of_matrices(sections, keys)
        });
        lines.push(match is_periodic(&keys.initial) {
            true => "y ends as it began".into(),
            false => format!("y = {} at the start", text_or(&keys.initial, "0")),
        });
        lines.extend(relations("y", &[(" ≥", &keys.lower), (" ≤", &keys.upper)]));
    }
    lines.extend(relations(
        "u",
        &[
            (" ≥", &control.lower),
            (" ≤", &control.upper),
            (" is held for", &control.hold),
            (" is one of", &control.values),
        ],
    ));
    lines
}

fn names(sections: &Sections) -> Vec<String> {
    let entries = |section: &Option<Item>, verb: &str| -> Vec<String> {
        let all = section.iter().flat_map(|section| section.entries().unwrap_or_default());
        all.map(|(name, item)| format!("{name} {verb} {}", item.source())).collect()
    };
    let outputs = sections.outputs.iter().map(|(name, _, keys)| {
        let (of, over) = (text_or(&keys.of, "state"), part(&keys.region, &keys.boundary));
        match (&keys.mean, &keys.integral, &keys.at, &keys.row) {
            (Some(mean), ..) => format!("{name} = the mean of {} over {over}", mean.source()),
            (_, Some(integrand), ..) => {
                format!("{name} = the integral of {} over {over}", integrand.source())
            }
            (.., Some(point), _) => format!("{name} = {of} at {}", point.source()),
            (.., Some(row)) => format!("{name} = {of} along the row {}", row.source()),
            _ => format!("{name} = {of} in the entry {}", text_or(&keys.entry, "")),
        }
    });
    [
        entries(&sections.constants, "="),
        entries(&sections.series, "is the series"),
        entries(&sections.definitions, "="),
        entries(&sections.tables, "is the table"),
        outputs.collect(),
    ]
    .concat()
}

fn part(region: &Option<Item>, boundary: &Option<Item>) -> String {
    match (region, boundary) {
        (Some(region), _) => format!("the region {}", region.source()),
        (_, Some(boundary)) => format!("the boundary {}", boundary.source()),
        _ => "the domain".into(),
    }
}

fn text_or(item: &Option<Item>, default: &str) -> String {
    item.as_ref().map_or(default.into(), Item::source)
}

fn sum(terms: &[impl Borrow<str>]) -> String {
    if terms.is_empty() { "0".into() } else { terms.join(" + ") }
}

/// `term` if the item is given.
fn given<'t>(item: &Option<Item>, term: &'t str) -> &'t str {
    if item.is_some() { term } else { "" }
}

/// A line `symbol = value` for each item that is given.
fn definitions(symbols: &[(&str, &Option<Item>)]) -> Vec<String> {
    let line = |(symbol, item): &(&str, &Option<Item>)| {
        Some(format!("{symbol} = {}", item.as_ref()?.source()))
    };
    symbols.iter().filter_map(line).collect()
}

/// Whether a section with this key `species` applies to the named one.
fn applies(key: &Option<Item>, name: &str) -> bool {
    key.as_ref().is_none_or(|item| item.source() == name)
}

/// `c `, if the norms hold a capacity.
fn norm_weight(sections: &Sections) -> &'static str {
    let has_capacity = sections.species.iter().any(|(_, keys)| keys.capacity.is_some());
    if has_capacity && text_or(&sections.space.1.norms, "") != "l2" { "c " } else { "" }
}

fn on_mesh(sections: &Sections, name: &str, keys: &SpeciesKeys) -> Vec<String> {
    let control = &sections.control;
    let is_controlled = sections.has_control && applies(&control.species, name);
    let weight = given(&keys.capacity, norm_weight(sections));
    let capacity = given(&keys.capacity, "c ");
    let mut left = format!("{capacity}∂y/∂t − ∇·({}∇y)", given(&keys.diffusion, "K "));
    left.extend([
        given(&keys.convection, " + b·∇y"),
        given(&keys.reaction, " + r y"),
        given(&keys.nonlinearity, " + g(y)"),
    ]);
    let forcing = match (&control.region, &control.boundary, &control.actuators, &control.matrix) {
        _ if !is_controlled || control.dirichlet.is_some() => None,
        (Some(region), ..) => Some(format!("{weight}u in the region {}", region.source())),
        (_, Some(_), ..) => None,
        (.., Some(_), _) => Some("Σ uⱼ sⱼ".into()),
        (.., Some(_)) => Some("B u".into()),
        _ => Some(format!("{weight}u")),
    };
    let right: Vec<String> = keys.source.iter().map(|_| "f".into()).chain(forcing).collect();
    let right = sum(&right);
    let mut lines = vec![format!("{left} = {right}")];
    lines.extend(definitions(&[
        ("c", &keys.capacity),
        ("the latent heat", &keys.latent),
        ("K", &keys.diffusion),
        ("b", &keys.convection),
        ("r", &keys.reaction),
        ("g(y)", &keys.nonlinearity),
        ("f", &keys.source),
        ("s", &control.actuators),
        ("B", &control.matrix),
    ]));
    let flux = format!("{}∂y/∂n", given(&keys.diffusion, "K "));
    for (_, keys) in sections.boundaries.iter().filter(|(_, keys)| applies(&keys.species, name)) {
        let condition = match (&keys.dirichlet, &keys.robin) {
            _ if keys.periodic.is_some() => {
                format!("y repeats its values of {}", text_or(&keys.periodic, ""))
            }
            (Some(value), _) => format!("y = {}", value.source()),
            (_, Some(robin)) => {
                format!("{flux} + ({}) y = {}", robin.source(), text_or(&keys.flux, "0"))
            }
            _ => format!("{flux} = {}", text_or(&keys.flux, "0")),
        };
        lines.push(format!("{condition} on {}", text_or(&keys.on, "")));
    }
    for (_, keys) in sections.interfaces.iter().filter(|(_, keys)| applies(&keys.species, name)) {
        lines.push(format!(
            "y jumps by ({}) {flux} across {}",
            text_or(&keys.resistance, ""),
            text_or(&keys.on, "")
        ));
    }
    if is_controlled {
        lines.extend(
            control.boundary.as_ref().map(|on| format!("u adds to {flux} on {}", on.source())),
        );
        lines.extend(control.dirichlet.as_ref().map(|on| format!("y = u on {}", on.source())));
    }
    lines.push(format!("{flux} = 0 on any other boundary"));
    let space = &sections.space.1;
    let remarks = [
        (&space.axisymmetric, "x is the radius of a body of revolution"),
        (&space.stabilise, "the convection is stabilised"),
    ];
    lines.extend(
        remarks
            .into_iter()
            .filter(|(flag, _)| is_set(flag) == Ok(true))
            .map(|(_, remark)| remark.into()),
    );
    lines.extend(
        space
            .accuracy
            .iter()
            .map(|own| format!("the mesh is refined to the accuracy {}", own.source())),
    );
    lines
}

fn of_matrices(sections: &Sections, state: &SpeciesKeys) -> Vec<String> {
    let Sections { space: (_, space), control, .. } = sections;
    let mass = given(&space.mass, "M ");
    let nonlinearity =
        state.nonlinearity.as_ref().map_or(String::new(), |_| format!(" + {mass}g(y)"));
    let input = format!("{}u", if control.matrix.is_some() { "B " } else { mass });
    let right: Vec<&str> =
        state.source.iter().map(|_| "f").chain(sections.has_control.then_some(&*input)).collect();
    let right = sum(&right);
    let mut lines = vec![format!("{mass}y' + A y{nonlinearity} = {right}")];
    lines.extend(definitions(&[
        ("M", &space.mass),
        ("A", &space.stiffness),
        ("M, A", &space.operator),
        ("g(y)", &state.nonlinearity),
        ("f", &state.source),
        ("B", &control.matrix),
    ]));
    lines
}

fn cost(sections: &Sections) -> Vec<String> {
    let control = &sections.control;
    let mut terms: Vec<String> = Vec::new();
    let mut lines = Vec::new();
    for (place, goal) in sections.terminal.iter().enumerate() {
        if sections.is_terminal_exact() == Ok(true) {
            lines.push(format!("at the end e must vanish, with {}", misfit(sections, goal)));
            continue;
        }
        terms.extend((place == 0).then(|| format!("{}α/2 |e(T)|²", sum_sign(&sections.terminal))));
        lines.push(format!(
            "α = {}, and at the end {}",
            text_or(&goal.weight, "1"),
            misfit(sections, goal)
        ));
    }
    for (place, goal) in sections.tracking.iter().enumerate() {
        terms
            .extend((place == 0).then(|| format!("{}β/2 ∫ |e|² dt", sum_sign(&sections.tracking))));
        lines.push(format!(
            "β = {}, and over time {}",
            text_or(&goal.weight, "1"),
            misfit(sections, goal)
        ));
    }
    for (place, (_, goal)) in sections.snapshots.iter().enumerate() {
        terms.extend((place == 0).then(|| "Σ γ/2 |e(tₖ)|²".into()));
        let [weight, time] = [text_or(&goal.weight, "1"), text_or(&goal.time, "")];
        lines.push(format!("γ = {weight}, and at tₖ = {time} {}", misfit(sections, goal)));
    }
    for (place, (_, keys)) in sections.measurements.iter().enumerate() {
        terms.extend((place == 0).then(|| "1/2 Σ ((measured − value) / σ)²".into()));
        let source = keys.file.as_ref().map_or("a list".into(), |file| {
            format!("the column {} of {}", text_or(&keys.column, ""), file.source())
        });
        lines.push(format!(
            "{} is measured in {source}, with σ = {}",
            text_or(&keys.of, ""),
            text_or(&keys.sigma, "1")
        ));
    }
    for (name, _, keys) in &sections.parameters {
        terms.extend(keys.prior.iter().map(|_| format!("the prior of {name}")));
        lines.extend(
            keys.prior.iter().map(|prior| format!("{name} has the prior {}", prior.source())),
        );
    }
    terms.extend(sections.has_control.then(|| "ν/2 ∫ |u|² dt".into()));
    terms.extend(control.sparsity.iter().map(|price| format!("{} ∫ |u|₁ dt", price.source())));
    terms.extend(
        sections.cost.terminal.iter().map(|term| format!("({}) at the end", term.source())),
    );
    terms.extend(sections.cost.running.iter().map(|term| format!("∫ ({}) dt", term.source())));
    let norm = match (control.boundary.as_ref().or(control.dirichlet.as_ref()), &control.mass) {
        (Some(on), _) => format!("∫ u² ds on {}", on.source()),
        (_, Some(matrix)) => format!("uᵀ R u with R = {}", matrix.source()),
        _ if control.actuators.is_some() || control.matrix.is_some() => "Σ uⱼ²".into(),
        _ => mass_norm(sections, "u", &control.region),
    };
    lines.extend(
        sections
            .has_control
            .then(|| format!("ν = {}, and |u|² = {norm}", text_or(&control.weight, "1e-3"))),
    );
    lines.insert(0, sum(&terms));
    lines
}

fn sum_sign(goals: &[GoalKeys]) -> &'static str {
    if goals.len() > 1 { "Σ " } else { "" }
}

fn misfit(sections: &Sections, goal: &GoalKeys) -> String {
    let output = goal
        .output
        .as_ref()
        .map_or(String::new(), |matrix| format!(" with C = {}", matrix.source()));
    let norm = match (&goal.points, &goal.norm) {
        (Some(points), _) => format!("Σ eⱼ² at the points {}", points.source()),
        (_, Some(matrix)) => format!("eᵀ Q e with Q = {}", matrix.source()),
        _ if goal.output.is_some() => "Σ eⱼ²".into(),
        _ => mass_norm(sections, "e", &goal.region),
    };
    format!(
        "e = {}{} − ({}){output}, |e|² = {norm}",
        given(&goal.output, "C "),
        text_or(&goal.species, "y"),
        text_or(&goal.target, "0")
    )
}

/// The square of the norm that the mass matrix defines.
fn mass_norm(sections: &Sections, symbol: &str, region: &Option<Item>) -> String {
    let space = &sections.space.1;
    if !sections.has_mesh() {
        return format!("{symbol}ᵀ {}{symbol}", given(&space.mass, "M "));
    }
    let domain = part(region, &None);
    format!("∫ {}{symbol}² dx over {domain}", norm_weight(sections))
}
