//! Walks the chain of models. Each begins with its id and its length, and the next one follows it.

use super::models::{COMMON, HEADER_LEN, MPPT};

const BASES: [u16; 3] = [40_000, 0, 50_000];
/// `SunS`
const MARKER: [u16; 2] = [0x5375, 0x6E53];
const END: u16 = 0xFFFF;
/// Far more than any device has, so that a chain without an end is given up in good time.
const MOST_MODELS: usize = 100;
const LONGEST_READ: u16 = 125;
const NAME_LEN: u16 = 16;

/// A device's holding registers.
pub(crate) trait Registers {
    type Error;

    /// `None` if the device refuses or ignores the read.
    async fn read(&mut self, start: u16, count: u16) -> Result<Option<Vec<u16>>, Self::Error>;
}

pub(super) struct Model {
    pub id: u16,
    /// Of its id.
    pub address: u16,
    /// As the device states it, which leaves out the header.
    pub length: u16,
    /// How many registers after the header can come in one reply.
    pub reach: u16,
}

pub(crate) struct Chain {
    base: u16,
    pub(super) models: Vec<Model>,
    /// The maker's and the model's name.
    pub(super) device: String,
    /// Why the chain did not end as it should.
    pub fault: Option<String>,
}

impl Chain {
    /// `None` if the device has no marker.
    pub async fn walk<R: Registers>(device: &mut R) -> Result<Option<Self>, R::Error> {
        for base in BASES {
            let mut chain = Self { base, models: Vec::new(), device: String::new(), fault: None };
            if chain.is_still_there(device).await? {
                chain.fault = chain.read_headers(device).await?;
                chain.read_names(device).await?;
                for model in chain.models.iter_mut().filter(|model| model.id == MPPT) {
                    model.measure_reach(device).await?;
                }
                return Ok(Some(chain));
            }
        }
        Ok(None)
    }

    pub async fn is_still_there<R: Registers>(&self, device: &mut R) -> Result<bool, R::Error> {
        Ok(device.read(self.base, 2).await?.is_some_and(|words| words == MARKER))
    }

    /// The models' ids.
    pub fn listed(&self) -> String {
        let ids: Vec<_> = self.models.iter().map(|model| model.id.to_string()).collect();
        if ids.is_empty() { "none".into() } else { ids.join(", ") }
    }

    /// Returns what is wrong with the chain, if anything.
    async fn read_headers<R: Registers>(
        &mut self,
        device: &mut R,
    ) -> Result<Option<String>, R::Error> {
        let mut address = self.base + 2;
        while self.models.len() < MOST_MODELS {
            let mut header = None;
            if address < u16::MAX {
                header = device.read(address, HEADER_LEN).await?;
            }
            // Some devices leave out the length of the end marker.
            if header.is_none() {
                header = device.read(address, 1).await?;
            }
            let broken = |cause: &str| {
                Ok(Some(format!("the chain of models breaks off at {address}: {cause}")))
            };
            let (id, length) = match header.as_deref() {
                Some([END, ..]) => return Ok(None),
                Some([0, ..]) => {
                    return broken("it holds 0, which is neither a model nor the end marker");
                }
                Some(&[id, length]) => (id, length),
                _ => return broken("it cannot be read"),
            };
            let Some(next) =
                address.checked_add(length).and_then(|end| end.checked_add(HEADER_LEN))
            else {
                return broken(&format!(
                    "model {id} of length {length} would run past the last address"
                ));
            };
            self.models.push(Model { id, address, length, reach: LONGEST_READ });
            address = next;
        }
        Ok(Some(format!("the chain of models has no end within {MOST_MODELS} models")))
    }

    async fn read_names<R: Registers>(&mut self, device: &mut R) -> Result<(), R::Error> {
        let common = self.models.iter().find(|model| model.id == COMMON);
        let Some(common) = common.filter(|common| common.length >= 2 * NAME_LEN) else {
            return Ok(());
        };
        let mut names = Vec::new();
        for offset in [HEADER_LEN, HEADER_LEN + NAME_LEN] {
            let words = device.read(common.address + offset, NAME_LEN).await?.unwrap_or_default();
            let bytes = words.into_iter().flat_map(u16::to_be_bytes);
            let bytes: Vec<_> = bytes.take_while(|byte| !matches!(byte, 0 | 0xFF)).collect();
            names.push(String::from_utf8_lossy(&bytes).trim().to_owned());
        }
        self.device = names.join(" ").trim().into();
        Ok(())
    }
}

impl Model {
    /// Only model 160 has values so far from their scale factors that a device may refuse the read.
    async fn measure_reach<R: Registers>(&mut self, device: &mut R) -> Result<(), R::Error> {
        self.reach = self.reach.min(self.length);
        while self.reach > 0 && device.read(self.address + HEADER_LEN, self.reach).await?.is_none()
        {
            self.reach /= 2;
        }
        Ok(())
    }
}
