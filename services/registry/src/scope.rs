//! Confines a scoped person to one provider's meters and people. To them, what is another's does not exist.

use gridseal_api::paging::Page;
use gridseal_api::v1::{AddMemberRequest, MeterSettings, Role};
use gridseal_api::{Error, Result, names};
use gridseal_runtime::{audit, server};
use gridseal_store::{Span, Table, Txn};
use tonic::Request;

use crate::Registry;
use crate::fleet::{MEMBERS, METERS, MemberRecord, MeterRecord, Topology};

/// What a caller reaches. By default, everything.
#[derive(Clone, Default)]
pub(crate) struct Reach {
    scope: Option<String>,
    is_grid: bool,
}

impl Reach {
    pub(crate) fn of<T>(request: &Request<T>) -> Result<Self> {
        let caller = server::caller(request)?;
        Ok(Self {
            is_grid: caller.role == Role::Grid,
            scope: caller.scope,
        })
    }

    fn has(&self, provider: &str) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope == provider)
    }

    pub(crate) fn has_meter(&self, meter: &MeterRecord) -> bool {
        self.has(&meter.settings.provider)
    }

    /// Everyone sees the services that providers share.
    pub(crate) fn sees(&self, member: &MemberRecord) -> bool {
        match member.role() {
            Role::Provider => self.has(&member.subject.name),
            role if role.is_person() => !self.is_grid && self.has(&member.subject.provider),
            _ => true,
        }
    }

    pub(crate) fn meter(&self, txn: &Txn, name: &str) -> Result<MeterRecord> {
        (self.find_meter(txn, name)?).ok_or_else(|| MeterRecord::missing(name))
    }

    pub(crate) fn find_meter(&self, txn: &Txn, name: &str) -> Result<Option<MeterRecord>> {
        let found = txn.get(&METERS, name)?;
        Ok(found.filter(|meter| self.has_meter(meter)))
    }

    /// Without the providers that are out of reach, so that no refusal suggests them.
    pub(crate) fn topology(&self, txn: &Txn) -> Result<Topology> {
        Ok(Topology::load(txn)?.with_providers(|name| self.has(name)))
    }

    /// The provider that a request names or leaves empty, with the caller's own as the default.
    pub(crate) fn provider(&self, named: &str) -> Result<String> {
        match &self.scope {
            None => Ok(named.to_owned()),
            Some(scope) if named.is_empty() || named == scope => Ok(scope.clone()),
            Some(scope) => Err(Error::Invalid(format!(
                "you are scoped to the provider {scope}, and cannot name another"
            ))),
        }
    }

    /// Whoever a scoped admin adds gets the same scope.
    pub(crate) fn confine(&self, txn: &Txn, request: &mut AddMemberRequest) -> Result<()> {
        if self.scope.is_some() && !request.role().is_person() {
            return Err(Error::Invalid(
                "an admin who is scoped to a provider can add only people".into(),
            ));
        }
        request.provider = self.provider(&request.provider)?;
        if self.scope.is_some() {
            self.topology(txn)?.provider(&request.provider)?;
        }
        Ok(())
    }
}

/// All that a scoped person learns of another provider's meter, and only by trying to add it.
pub(crate) fn taken(name: &str) -> Error {
    Error::Exists(format!(
        "the name {} is taken; choose another",
        names::quote(name)
    ))
}

impl Registry {
    /// Like [`Registry::attributed`], with the caller's reach. A meter can be moved to another provider
    /// at any time, so each transaction must load it through [`Reach::meter`].
    pub(crate) async fn scoped<T>(&self, request: Request<T>) -> Result<(Reach, String, T)> {
        let (reach, (actor, request)) = (Reach::of(&request)?, self.attributed(request).await?);
        Ok((reach, actor, request))
    }

    /// Like [`Registry::attributed`], for a request about the member that `name` finds in it. A member's
    /// scope never changes. No service has one, so a scoped admin manages none.
    pub(crate) async fn about_member<T>(
        &self,
        request: Request<T>,
        name: fn(&T) -> &String,
    ) -> Result<(String, T)> {
        let (reach, actor, request) = self.scoped(request).await?;
        if reach.scope.is_some() {
            let name = name(&request).clone();
            let check = self.read(move |_, txn| match txn.get(&MEMBERS, &name)? {
                Some(member) if reach.has(&member.subject.provider) => Ok(()),
                _ => Err(MemberRecord::missing(&name)),
            });
            check.await?;
        }
        Ok((actor, request))
    }

    /// Logs an attempt to add names that another provider has, even one that goes on to fail or is
    /// a dry run, so that nobody can look for customers unseen.
    pub(crate) async fn note_taken_names(
        &self,
        reach: &Reach,
        actor: &str,
        wanted: &[MeterSettings],
    ) -> Result<()> {
        if reach.scope.is_none() {
            return Ok(());
        }
        let names: Vec<_> = wanted.iter().map(|meter| meter.name.clone()).collect();
        let (reach, actor) = (reach.clone(), actor.to_owned());
        let noted = self.write(move |_, txn| {
            let mut taken = Vec::new();
            for name in &names {
                let held = txn.get(&METERS, name)?;
                taken.extend(held.filter(|meter| !reach.has_meter(meter)).map(|_| name));
            }
            let Some(first) = taken.first() else {
                return Ok(());
            };
            let detail = format!("{} of {} names", taken.len(), names.len());
            audit::record(txn, &actor, "meter.name-taken", first, detail)
        });
        noted.await
    }

    /// Like [`Txn::page`]. That may stop at any row and make a token of its key, which is a name, so
    /// for a caller who does not see every row this reads on until the page is full.
    pub(crate) async fn page<V: prost::Message + Default + 'static, T: Send + 'static>(
        &self,
        reach: &Reach,
        table: Table<V>,
        mut page: Page,
        select: impl Fn(&Self, V) -> Option<T> + Clone + Send + 'static,
    ) -> Result<(Vec<T>, String)> {
        let (size, mut items) = (page.size, Vec::new());
        loop {
            let select = select.clone();
            let listed = self.read(move |registry, txn| {
                txn.page(&table, Span::all(), &page, |row| select(registry, row))
            });
            let (found, token) = listed.await?;
            items.extend(found);
            let sees_all = reach.scope.is_none() && !reach.is_grid;
            if sees_all || token.is_empty() || items.len() == size {
                return Ok((items, token));
            }
            page = Page::parse((size - items.len()) as u32, &token)?;
        }
    }
}
