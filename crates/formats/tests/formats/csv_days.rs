//! Tables with a row for each day and a column for each time of day.

use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::support::*;

fn cells(cell: impl Fn(u32) -> String) -> String {
    (0..24).map(cell).collect::<Vec<_>>().join(";")
}

#[test]
fn times_may_be_starts_ends_or_ranges_and_a_total_is_not_read() {
    let names: [fn(u32) -> String; 5] = [
        |h| format!("{h:02}:00"),
        |h| format!("{}:00", h + 1),
        |h| format!("{:02}:00", (h + 1) % 24),
        |h| format!("{h:02}:00-{:02}:00", (h + 1) % 24),
        |h| {
            format!(
                "{}:00 {}",
                (h + 11) % 12 + 1,
                if h < 12 { "AM" } else { "PM" }
            )
        },
    ];
    let day = cells(|h| format!("0,{:03}", h + 1));
    for name in names {
        let times = cells(name);
        let file =
            format!("Usage\nDate;{times};Total kWh\n2024-03-01;{day};0,3\n2024-03-02;{day};0,3\n");
        let found = read_with(file, &zone("+01:00"));
        assert_eq!(
            found.spans(),
            steady("2024-02-29T23:00Z", 3600, 48),
            "{times}"
        );
        assert_eq!(found.values(Import), Vec::from_iter((1..=24).chain(1..=24)));
    }
}

#[test]
fn rows_are_told_apart_by_their_labels_and_a_bad_day_is_reported_once() {
    let (times, ones) = (cells(|h| format!("{h}:00")), cells(|_| "1".into()));
    let holed = cells(|h| ["2", "", "x"].get(h as usize).unwrap_or(&"2").to_string());
    let file = format!(
        "MPAN;Date;Direction;Unit;{times}\nA;2024-03-01;Import;Wh;{ones}\nA;2024-03-01;Export;Wh;{holed}\n\
         A;soon;Import;Wh;{ones}\nA;2024-03-03;Import;Wh;1;1\n"
    );
    let found = read_with(&file, &zone("UTC"));
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![1; 24], vec![2; 22])
    );
    assert_eq!(found.problem_lines(), [3, 4, 5]);
    assert_eq!(found.summary["empty_values"], 1);
    assert_refused(
        format!("Date;{times}\n2024-03-01;{ones}\n"),
        &zone("UTC"),
        "--unit",
    );
}
