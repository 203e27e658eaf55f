//! Against a pymodbus server, which `.ci/formats` installs.

use std::fs;

use super::{await_import, registers};
use crate::support::{Background, METER, Program, System, free_address, repository};

/// `how` is `tcp PORT`, `rtu-over-tcp PORT` or `rtu LINK`. Its devices have imported `watt_hours`.
async fn server(how: &str, watt_hours: u64) -> Background {
    let python = std::env::var("GRIDSEAL_FORMATS_PYTHON").expect("run this through .ci/formats");
    let script = repository("crates/formats/tests/interop/modbus_meter.py");
    let mut server = Program::new(&python)
        .arg(script)
        .words(how)
        .arg(watt_hours.to_string())
        .spawn();
    assert_eq!(server.line().await, "ready");
    server
}

#[tokio::test]
#[ignore = "needs pymodbus"]
async fn each_map_is_read_over_each_kind_of_line() {
    let system = System::start().await;
    let map = system.path("map.toml");
    fs::write(&map, "[[register]]\nquantity = 'import'\ntable = 'holding'\naddress = 10\ntype = 'uint64'\nscale = '0.1Wh'").unwrap();
    let link = system.path("rs485").display().to_string();
    let [tcp, gateway] = [(); 2].map(|()| free_address().port());
    for (name, how, input) in [
        ("tcp", format!("tcp {tcp}"), format!("tcp:127.0.0.1:{tcp}")),
        (
            "gateway",
            format!("rtu-over-tcp {gateway}"),
            format!("tcp:127.0.0.1:{gateway}"),
        ),
        ("rtu", format!("rtu {link}"), link.clone()),
    ] {
        let _server = server(&how, 12_345_500).await;
        for (unit, map) in [
            (1, "sdm"),
            (2, "sunspec"),
            (3, "sunspec"),
            (4, map.to_str().unwrap()),
        ] {
            let name = format!("{name}-{unit}");
            let flags = format!("--input {input} --modbus {map} --modbus-unit {unit}");
            system.meter(&name, "").await.once(&flags).succeeds().await;
            await_import(&system, &name, 12_345_500).await;
            let exports: &[u64] = if unit == 4 { &[] } else { &[250_000] };
            assert_eq!(registers(&system, &name, "export").await, exports, "{name}");
        }
        let wrong = Program::new(METER).words(&format!("inspect {input} --modbus sunspec"));
        wrong.fails(&["no SunSpec marker"]).await;
    }
}

#[tokio::test]
#[ignore = "needs pymodbus"]
async fn a_device_that_goes_away_is_asked_again() {
    let system = System::start().await;
    let (link, port) = (
        system.path("rs485").display().to_string(),
        free_address().port(),
    );
    for (name, how, input) in [
        (
            "tcp",
            format!("tcp {port}"),
            format!("tcp:127.0.0.1:{port}"),
        ),
        ("rtu", format!("rtu {link}"), link.clone()),
    ] {
        let meter = system.meter(name, "").await;
        let agent = meter
            .command(&format!(
                "run --log error --modbus sdm --report-interval 1 --input {input}"
            ))
            .spawn();
        for watt_hours in [5000, 5125] {
            let _server = server(&how, watt_hours).await;
            await_import(&system, name, watt_hours).await;
            // Left behind, it would lead the agent to the next terminal that another test opens.
            let _ = fs::remove_file(&link);
        }
        agent.stop().await;
        assert_eq!(
            system.cli("readings summary").arg(name).json().await["import_wh"],
            125
        );
    }
}
