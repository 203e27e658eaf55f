//! Holds back a surprising telegram of a protocol with weak checks until the next one bears it out.
//!
//! A wrong digit passes the six bits of a Linky's checksum once in 64 times, and a register that
//! leaps and comes back would be billed.

use crate::decoder::Silence;
use crate::{Content, Heard, Telegram};

/// In mWh: a rise from one telegram to the next that is no surprise, and one that is still possible.
const USUAL_RISE: u64 = 100_000;
const POSSIBLE_RISE: u64 = 100_000_000;

#[derive(Default)]
pub(crate) struct Corroboration {
    believed: Option<Telegram>,
    doubted: Option<Heard>,
}

impl Corroboration {
    pub(crate) fn push(&mut self, next: Heard, heard: &mut Vec<Heard>) {
        let Content::Telegram(telegram) = &next.content else {
            return heard.push(next);
        };
        self.decide(heard, |believed, doubted| {
            let is_dip = believed.is_some_and(|believed| {
                follows(believed, telegram, u64::MAX) && !follows(believed, doubted, u64::MAX)
            });
            follows(doubted, telegram, POSSIBLE_RISE) && !is_dip
        });
        let is_usual = |believed| follows(believed, telegram, USUAL_RISE);
        if !telegram.is_weakly_checked || self.believed.as_ref().is_some_and(is_usual) {
            self.believed = Some(telegram.clone());
            heard.push(next);
        } else {
            self.doubted = Some(next);
        }
    }

    /// With no next telegram to ask, one that is possible is believed.
    pub(crate) fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>) {
        let Some(Content::Telegram(doubted)) = self.doubted.as_ref().map(|one| &one.content) else {
            return;
        };
        let is_possible = self.believed.as_ref().is_none_or(|believed| {
            believed.id != doubted.id || follows(believed, doubted, POSSIBLE_RISE)
        });
        if is_possible || silence == Silence::End {
            self.decide(heard, |_, _| is_possible);
        }
    }

    fn decide(
        &mut self,
        heard: &mut Vec<Heard>,
        is_true: impl Fn(Option<&Telegram>, &Telegram) -> bool,
    ) {
        let Some(mut doubted) = self.doubted.take() else {
            return;
        };
        match &doubted.content {
            Content::Telegram(telegram) if is_true(self.believed.as_ref(), telegram) => {
                self.believed = Some(telegram.clone());
            }
            _ => {
                doubted.content = Content::Unusable(
                    "the telegrams next to it do not bear out its registers".into(),
                )
            }
        }
        heard.push(doubted);
    }
}

/// Whether `later` is of the same meter, with no register lower, or higher by more than `max_rise`.
fn follows(earlier: &Telegram, later: &Telegram, max_rise: u64) -> bool {
    earlier.id == later.id
        && later.registers.iter().all(|(channel, value)| {
            let before = earlier.registers.get(channel).unwrap_or(value);
            value
                .checked_sub(*before)
                .is_some_and(|rise| rise <= max_rise)
        })
}
