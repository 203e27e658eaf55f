//! A meter and one of its `han` devices, each with a disk.

use std::time::Duration;

use gridseal_protocol::Now;
use gridseal_protocol::han::{Device, DeviceId, Event, InstallCode, Meter};
use gridseal_protocol::meter::Timing;
use gridseal_protocol::station::Refusal;
use rand::rngs::ChaCha8Rng;

use crate::world::{START, seeded};

pub(crate) const ID: DeviceId = DeviceId(*b"heatpump");
pub(crate) const DISPLAY: &[u8] = b"412 W";

pub(crate) struct Home {
    pub(crate) meter: Meter,
    pub(crate) device: Device,
    pub(crate) code: InstallCode,
    pub(crate) meter_disk: Vec<u8>,
    pub(crate) device_disk: Option<Vec<u8>>,
    /// The payload of every record that [`Home::answer`] acknowledged.
    pub(crate) stored: Vec<Vec<u8>>,
    pub(crate) elapsed: Duration,
    pub(crate) rng: ChaCha8Rng,
}

impl Home {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = seeded(seed);
        let code = InstallCode::generate(&mut rng);
        let mut meter = Meter::new();
        meter.invite(ID, code.clone()).unwrap();
        let mut home = Self {
            meter,
            device: unpaired(&code),
            code,
            meter_disk: Vec::new(),
            device_disk: None,
            stored: Vec::new(),
            elapsed: Duration::ZERO,
            rng,
        };
        home.store_meter();
        home
    }

    pub(crate) fn meter_now(&self) -> Now {
        Now {
            unix: START + self.elapsed.as_secs(),
            monotonic: self.elapsed,
        }
    }

    /// The device has no clock of its own.
    pub(crate) fn device_now(&self) -> Now {
        Now {
            unix: 0,
            monotonic: self.elapsed,
        }
    }

    pub(crate) fn store_meter(&mut self) {
        if let Some(state) = self.meter.unstored() {
            self.meter_disk = state.to_vec();
            self.meter.mark_stored();
        }
    }

    pub(crate) fn store_device(&mut self) {
        if let Some(state) = self.device.unstored() {
            self.device_disk = Some(state.to_vec());
            self.device.mark_stored();
        }
    }

    pub(crate) fn crash_meter(&mut self) {
        self.meter = Meter::from_bytes(&self.meter_disk).unwrap();
    }

    pub(crate) fn crash_device(&mut self) {
        self.device = match &self.device_disk {
            Some(state) => Device::from_bytes(state, Timing::default()).unwrap(),
            None => unpaired(&self.code),
        };
    }

    /// What the meter does with a frame, short of storing its state.
    pub(crate) fn give_to_meter(&mut self, frame: &[u8]) -> Result<(), Refusal> {
        let now = self.meter_now();
        if let Some(record) = self.meter.receive(frame, now, &mut self.rng)? {
            self.stored.push(record.payload);
            self.meter.acknowledge(record.ticket, DISPLAY, now).unwrap();
        }
        Ok(())
    }

    pub(crate) fn answer(&mut self, frame: &[u8]) -> Result<Vec<u8>, Refusal> {
        self.give_to_meter(frame)?;
        self.store_meter();
        Ok(self.meter.poll_transmit().unwrap())
    }

    /// The device's next frame, waiting for it if need be.
    pub(crate) fn next_frame(&mut self) -> Vec<u8> {
        self.store_device();
        self.elapsed = self.elapsed.max(self.device.deadline().unwrap());
        self.device
            .poll_transmit(self.device_now(), &mut self.rng)
            .unwrap()
    }

    /// Delivers a payload over a perfect link, and gives every frame that was sent.
    pub(crate) fn deliver(&mut self, payload: &[u8]) -> Vec<Vec<u8>> {
        self.device.send(payload).unwrap();
        let mut frames = Vec::new();
        loop {
            assert!(frames.len() < 40, "the payload does not arrive");
            frames.push(self.next_frame());
            let Ok(answer) = self.answer(frames.last().unwrap()) else {
                continue;
            };
            let event = self.device.receive(&answer, self.device_now()).unwrap();
            frames.push(answer);
            if event == Event::Acknowledged(DISPLAY.to_vec()) {
                assert_eq!(self.stored.last().unwrap(), payload);
                return frames;
            }
        }
    }
}

pub(crate) fn unpaired(code: &InstallCode) -> Device {
    Device::unpaired(ID, code.clone(), b"password", Timing::default())
}
