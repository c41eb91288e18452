//! P-256 keys inside a PKCS#11 token, such as a hardware security module.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;

use super::errands::Errands;
use super::{Algorithm, CryptoError, KeyType, PublicKey, Signer, sha256};

/// A session does one thing at a time, and tokens limit their number.
const SESSIONS: usize = 8;
/// An action is signed in its principal's queue, where a kill may be waiting.
const SIGN_WITHIN: Duration = Duration::from_secs(2);
const MANAGE_WITHIN: Duration = Duration::from_secs(30);
const RECONNECT_EVERY: Duration = Duration::from_secs(1);
/// The DER of the object identifier 1.2.840.10045.3.1.7.
const P256: [u8; 10] = [6, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7];
const POINT_BYTES: usize = 65;
const OUTAGE: &str = "the PKCS#11 token";

/// A token that we are logged in to. A module is initialised once, so a process has one of these.
pub struct Token {
    module: Pkcs11,
    label: String,
    pin: AuthPin,
    link: RwLock<Link>,
    turn: AtomicUsize,
    errands: Errands,
}

/// The outcome of the last attempt to connect.
struct Link {
    made: Instant,
    lines: Result<Vec<Mutex<Line>>, Refused>,
}

struct Refused {
    cause: String,
    /// A few wrong PINs lock a token, so one is never tried again.
    for_good: bool,
}

struct Line {
    session: Session,
    private_keys: HashMap<String, ObjectHandle>,
}

struct Key {
    token: Arc<Token>,
    label: String,
    public: PublicKey,
    kid: String,
}

impl Token {
    pub fn open(module: &Path, label: &str, pin: &str) -> Result<Arc<Self>, CryptoError> {
        let module = Pkcs11::new(module).map_err(|error| {
            let module = module.display();
            CryptoError(format!("cannot load the PKCS#11 module {module}: {error}"))
        })?;
        let pin = AuthPin::from(pin);
        let lines = connect(&module, label, &pin).map_err(|it| outage(label, &it.cause))?;
        Ok(Arc::new(Self {
            module,
            label: label.to_owned(),
            pin,
            link: RwLock::new(Link {
                made: Instant::now(),
                lines: Ok(lines),
            }),
            turn: AtomicUsize::new(0),
            errands: Errands::start(SESSIONS)?,
        }))
    }

    /// The pair whose private and public objects both have this label, once it is seen to sign.
    pub fn key(self: &Arc<Self>, label: &str) -> Result<Arc<dyn Signer>, CryptoError> {
        let unfit = |why: &str| {
            let token = &self.label;
            CryptoError(format!("the key {label:?} in the token {token:?} {why}"))
        };
        let name = label.to_owned();
        let found = self.with(MANAGE_WITHIN, move |line| {
            match line.find(ObjectClass::PUBLIC_KEY, &name)? {
                Some(public) => {
                    let wanted = [AttributeType::EcPoint];
                    line.session.get_attributes(public, &wanted).map(Some)
                }
                None => Ok(None),
            }
        })?;
        let found = found.ok_or_else(|| unfit(NOT_ONE))?;
        let public = match found.first() {
            // The standard wraps the point in an OCTET STRING, and some tokens do not.
            Some(Attribute::EcPoint(point)) if point.len() <= POINT_BYTES + 2 => point
                .last_chunk::<POINT_BYTES>()
                .and_then(|point| PublicKey::from_der(point).ok()),
            _ => None,
        };
        let public = public.filter(|key| key.key_type() == KeyType::P256);
        let public = public.ok_or_else(|| unfit("is not P-256"))?;
        let key = Key {
            token: self.clone(),
            label: label.to_owned(),
            kid: public.thumbprint(),
            public,
        };
        let trial = b"attp self-test";
        if !(key.public).verifies(Algorithm::Es256, trial, &key.sign(trial)?) {
            return Err(unfit("has a public and a private part that do not match"));
        }
        Ok(Arc::new(key))
    }

    /// Makes a pair whose private key can never leave the token.
    pub fn generate(self: &Arc<Self>, label: &str) -> Result<Arc<dyn Signer>, CryptoError> {
        let both = [
            Attribute::Token(true),
            Attribute::Label(label.into()),
            Attribute::Id(label.into()),
        ];
        let public = [Attribute::EcParams(P256.into()), Attribute::Verify(true)];
        let private = [
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Sign(true),
        ];
        let (public, private) = (
            [&both[..], &public].concat(),
            [&both[..], &private].concat(),
        );
        let name = label.to_owned();
        self.with(MANAGE_WITHIN, move |line| {
            // A first try may have made it, and only its answer been lost.
            if line.find(ObjectClass::PRIVATE_KEY, &name)?.is_none() {
                (line.session).generate_key_pair(&Mechanism::EccKeyPairGen, &public, &private)?;
            }
            Ok(())
        })?;
        self.key(label)
    }

    /// Runs `work` on a session, and after any failure once more on a new connection: tokens do
    /// not agree on how they report a lost one.
    fn with<T: Send + 'static>(
        self: &Arc<Self>,
        patience: Duration,
        work: impl Fn(&mut Line) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, CryptoError> {
        let token = self.clone();
        let done = self.errands.run(patience, move || {
            token.attempt(&work).or_else(|(link, _)| {
                token.reconnect(link);
                token.attempt(&work).map_err(|(_, cause)| cause)
            })
        });
        let done = done.unwrap_or_else(|| Err("does not answer".into()));
        done.map_err(|cause| outage(&self.label, &cause))
    }

    /// A failure names the link that it happened on.
    fn attempt<T>(
        &self,
        work: impl Fn(&mut Line) -> Result<T, Error>,
    ) -> Result<T, (Instant, String)> {
        let link = self.link.read().unwrap_or_else(PoisonError::into_inner);
        let failed = |cause| (link.made, cause);
        let lines = link.lines.as_ref().map_err(|it| failed(it.cause.clone()))?;
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        let line = lines.get(turn % lines.len().max(1));
        let line = line.ok_or_else(|| failed("has no session".into()))?;
        let mut line = line.lock().unwrap_or_else(PoisonError::into_inner);
        work(&mut line).map_err(|error| failed(in_words(&error)))
    }

    fn reconnect(&self, failed: Instant) {
        let mut link = self.link.write().unwrap_or_else(PoisonError::into_inner);
        let waits = |it: &Refused| it.for_good || link.made.elapsed() < RECONNECT_EVERY;
        if link.made != failed || link.lines.as_ref().is_err_and(waits) {
            return;
        }
        // Closed first, because new sessions may be given the same handles.
        link.lines = Ok(Vec::new());
        // Some modules find their device again only when they start afresh.
        let _ = self.module.clone().finalize();
        link.lines = connect(&self.module, &self.label, &self.pin);
        link.made = Instant::now();
        let connected = link.lines.is_ok();
        tracing::warn!(connected, "the PKCS#11 token failed, and was dialled again");
    }
}

impl CryptoError {
    /// Whether a token failed, which may pass by itself.
    pub fn is_outage(&self) -> bool {
        self.0.starts_with(OUTAGE)
    }
}

const NOT_ONE: &str = "was not found: one private and one public key must have this label";

impl Line {
    /// `None` too if there are several, since a guess could sign with the wrong one.
    fn find(&self, class: ObjectClass, label: &str) -> Result<Option<ObjectHandle>, Error> {
        let template = [Attribute::Class(class), Attribute::Label(label.into())];
        Ok(match self.session.find_objects(&template)?.as_slice() {
            [one] => Some(*one),
            _ => None,
        })
    }

    fn private_key(&mut self, label: &str) -> Result<Option<ObjectHandle>, Error> {
        if !self.private_keys.contains_key(label)
            && let Some(found) = self.find(ObjectClass::PRIVATE_KEY, label)?
        {
            self.private_keys.insert(label.to_owned(), found);
        }
        Ok(self.private_keys.get(label).copied())
    }
}

impl Signer for Key {
    fn kid(&self) -> &str {
        &self.kid
    }

    fn algorithm(&self) -> Algorithm {
        Algorithm::Es256
    }

    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, CryptoError> {
        // Every token has plain ECDSA, and not every one hashes.
        let (hash, label) = (sha256(message), self.label.clone());
        let signature = self.token.with(SIGN_WITHIN, move |line| {
            let key = line.private_key(&label)?;
            key.map(|key| line.session.sign(&Mechanism::Ecdsa, key, &hash))
                .transpose()
        })?;
        let missing = || format!("has lost its key: {:?} {NOT_ONE}", self.label);
        signature.ok_or_else(|| outage(&self.token.label, &missing()))
    }
}

fn connect(module: &Pkcs11, label: &str, pin: &AuthPin) -> Result<Vec<Mutex<Line>>, Refused> {
    match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
        Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
        Err(error) => return Err(error.into()),
    }
    let (mut slots, mut labels) = (Vec::new(), Vec::new());
    for slot in module.get_slots_with_initialized_token()? {
        let found = module.get_token_info(slot)?.label().to_owned();
        slots.extend((found == label).then_some(slot));
        labels.push(found);
    }
    let [slot] = slots[..] else {
        return Err(Refused {
            cause: format!("is not there exactly once; the module has {labels:?}"),
            for_good: false,
        });
    };
    let first = module.open_rw_session(slot)?;
    match first.login(UserType::User, Some(pin)) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {}
        Err(error) => return Err(error.into()),
    }
    // A login holds for all sessions of the process, and a small token may allow no more.
    let more = (1..SESSIONS).map_while(|_| module.open_rw_session(slot).ok());
    let line = |session| {
        Mutex::new(Line {
            session,
            private_keys: HashMap::new(),
        })
    };
    Ok(std::iter::once(first).chain(more).map(line).collect())
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        use RvError::{PinIncorrect, PinInvalid, PinLenRange};
        match error {
            Error::Pkcs11(PinIncorrect | PinInvalid | PinLenRange, _) => Self {
                cause: "refused the PIN".into(),
                for_good: true,
            },
            error => Self {
                cause: in_words(&error),
                for_good: false,
            },
        }
    }
}

/// The library's own text for a return value is a paragraph of the standard.
fn in_words(error: &Error) -> String {
    match error {
        Error::Pkcs11(value, function) => format!("answered {function:?} with {value:?}"),
        error => format!("failed: {error}"),
    }
}

fn outage(token: &str, cause: &str) -> CryptoError {
    CryptoError(format!("{OUTAGE} {token:?} {cause}"))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";

    /// SoftHSM takes its folder from the environment, so the test runs itself again with one.
    #[test]
    #[ignore = "needs softhsm2"]
    fn lost_sessions_cost_no_signature() {
        if std::env::var_os("ATTP_TEST_TOKEN_IS_READY").is_some() {
            return lose_sessions();
        }
        let folder = tempfile::tempdir().unwrap();
        let settings = folder.path().join("softhsm2.conf");
        let text = format!("directories.tokendir = {}\n", folder.path().display());
        std::fs::write(&settings, text).unwrap();
        let run = |command: &mut Command| {
            let output = command.env("SOFTHSM2_CONF", &settings).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        run(Command::new("softhsm2-util")
            .args("--init-token --free --label t --pin 1234 --so-pin 5678".split(' ')));
        let said = run(Command::new(std::env::current_exe().unwrap())
            .args(["--ignored", "lost_sessions_cost_no_signature"])
            .env("ATTP_TEST_TOKEN_IS_READY", "1"));
        assert!(said.contains("1 passed"), "{said}");
    }

    fn lose_sessions() {
        let token = Token::open(Path::new(MODULE), "t", "1234").unwrap();
        let key = token.generate("k").unwrap();
        let sign_from_many_threads = || {
            std::thread::scope(|scope| {
                for _ in 0..2 * SESSIONS {
                    scope.spawn(|| {
                        let signature = key.sign(b"pay").unwrap();
                        let public = key.public_key();
                        assert!(public.verifies(Algorithm::Es256, b"pay", &signature));
                    });
                }
            });
        };
        sign_from_many_threads();
        token
            .with(MANAGE_WITHIN, |line| line.session.logout())
            .unwrap();
        sign_from_many_threads();
        token.module.clone().finalize().unwrap();
        sign_from_many_threads();

        let secrecy = token.with(MANAGE_WITHIN, |line| {
            let private = line.private_key("k")?.unwrap();
            let wanted = [AttributeType::NeverExtractable, AttributeType::Value];
            line.session.get_attributes(private, &wanted)
        });
        assert_eq!(secrecy.unwrap(), [Attribute::NeverExtractable(true)]);
    }
}
