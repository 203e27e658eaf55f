//! From energy and prices to money.

use crate::decimal::divide_rounded;
use crate::{Decimal, Error, Money, Result, Schedule, Tariff, refuse};

/// The decimals of a kilowatt-hour that a milliwatt-hour takes.
const ENERGY_PLACES: u32 = 6;

/// What passed the meter in one slot, in milliwatt-hours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Energy {
    pub import: u64,
    pub export: u64,
}

/// Some energy, and what it comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub milliwatt_hours: u128,
    pub amount: Money,
}

/// A bill. The standing charge, each band and the export are summed exactly and rounded once, with
/// halves away from zero. So is the tax, on the rounded amounts. The rest are sums of those.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charges {
    pub standing: Money,
    /// In the order of [`Tariff::band_names`].
    pub bands: Vec<Item>,
    /// All bands together.
    pub import: Item,
    /// On the standing charge and the import.
    pub tax: Money,
    /// Its amount is a credit, and bears no tax.
    pub export: Item,
    pub total: Money,
}

/// Energy and its price, not yet rounded.
#[derive(Clone, Copy, Default)]
struct Sum {
    milliwatt_hours: u128,
    exact: i128,
}

impl Sum {
    fn add(&mut self, milliwatt_hours: u64, price: Decimal) -> Result<()> {
        self.milliwatt_hours += u128::from(milliwatt_hours);
        self.exact = (self
            .exact
            .checked_add(i128::from(milliwatt_hours) * price.units()))
        .ok_or_else(too_large)?;
        Ok(())
    }
}

fn too_large() -> Error {
    Error("the amount is too large to work out".into())
}

impl Tariff {
    /// The bill for one of this tariff's schedules, given the energy of each of its slots.
    pub fn charge(&self, schedule: &Schedule, energy: &[Energy]) -> Result<Charges> {
        if energy.len() != schedule.slots.len() {
            refuse!(
                "there are {} figures of use for {} prices",
                energy.len(),
                schedule.slots.len()
            );
        }
        let (mut bands, mut export) = (vec![Sum::default(); self.band_names.len()], Sum::default());
        for ((_, rate), energy) in schedule.slots.iter().zip(energy) {
            bands[rate.band].add(energy.import, rate.import)?;
            export.add(energy.export, rate.export)?;
        }
        let money = |coins| Money {
            coins,
            decimals: self.decimals,
        };
        let round =
            |exact, places| money(divide_rounded(exact, 10i128.pow(places - self.decimals)));
        let item = |sum: Sum| Item {
            milliwatt_hours: sum.milliwatt_hours,
            amount: round(sum.exact, Decimal::PLACES + ENERGY_PLACES),
        };
        let standing = round(
            self.standing_charge_per_day.units() * i128::from(schedule.day_count()),
            Decimal::PLACES,
        );
        let (bands, export): (Vec<_>, _) = (bands.into_iter().map(item).collect(), item(export));
        let import = Item {
            milliwatt_hours: bands.iter().map(|band| band.milliwatt_hours).sum(),
            amount: money(bands.iter().map(|band| band.amount.coins).sum()),
        };
        let taxed = standing.coins + import.amount.coins;
        let tax = taxed
            .checked_mul(self.tax_percent.units())
            .ok_or_else(too_large)?;
        let tax = money(divide_rounded(tax, Decimal::HUNDRED.units()));
        Ok(Charges {
            standing,
            bands,
            import,
            tax,
            export,
            total: money(taxed + tax.coins - export.amount.coins),
        })
    }
}
