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
use p256::NistP256;
use p256::pkcs8::AssociatedOid;
use p256::pkcs8::der::Encode;

use super::blocking_pool::BlockingPool;
use super::{Algorithm, CryptoError, CryptoErrorKind, KeyType, PublicKey, Signer, sha256};

/// The pool size. A session runs one operation at a time, and tokens limit the number of sessions.
const SESSIONS: usize = 8;
/// Short, because an action is signed inside its principal's queue, where it could delay a kill.
const SIGN_TIMEOUT: Duration = Duration::from_secs(2);
const MANAGEMENT_TIMEOUT: Duration = Duration::from_secs(30);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);
/// The length of an uncompressed SEC1 point on P-256.
const POINT_BYTES: usize = 65;

/// A token that we are logged in to. A PKCS#11 module is initialised once per process, so a process
/// has at most one of these.
pub struct Pkcs11Token {
    module: Pkcs11,
    label: String,
    pin: AuthPin,
    connection: RwLock<TokenConnection>,
    next_session: AtomicUsize,
    pool: BlockingPool,
}

/// The result of the last connection attempt.
struct TokenConnection {
    /// Also identifies the connection, so that threads that saw the same failure reconnect once.
    attempted_at: Instant,
    sessions: Result<Vec<Mutex<TokenSession>>, ConnectError>,
}

struct ConnectError {
    cause: String,
    /// Set for a wrong PIN, which is never retried because a few failures lock the token.
    is_permanent: bool,
}

struct TokenSession {
    session: Session,
    private_keys: HashMap<String, ObjectHandle>,
}

struct Pkcs11Key {
    token: Arc<Pkcs11Token>,
    label: String,
    public: PublicKey,
    kid: String,
}

impl Pkcs11Token {
    pub fn open(module: &Path, label: &str, pin: &str) -> Result<Arc<Self>, CryptoError> {
        let module = Pkcs11::new(module).map_err(|error| {
            let module = module.display();
            CryptoError::new(format!("cannot load the PKCS#11 module {module}: {error}"))
        })?;
        let pin = AuthPin::from(pin);
        let sessions = connect(&module, label, &pin).map_err(|it| outage(label, &it.cause))?;
        Ok(Arc::new(Self {
            module,
            label: label.to_owned(),
            pin,
            connection: RwLock::new(TokenConnection {
                attempted_at: Instant::now(),
                sessions: Ok(sessions),
            }),
            next_session: AtomicUsize::new(0),
            pool: BlockingPool::start(SESSIONS)?,
        }))
    }

    /// Loads the key pair whose private and public objects both have this label, and tests it with
    /// a signature.
    pub fn load_key(self: &Arc<Self>, label: &str) -> Result<Arc<dyn Signer>, CryptoError> {
        let unusable = |why: &str| {
            let token = &self.label;
            CryptoError::new(format!("the key {label:?} in the token {token:?} {why}"))
        };
        let name = label.to_owned();
        let found = self.with_session(MANAGEMENT_TIMEOUT, move |pooled| {
            match pooled.find(ObjectClass::PUBLIC_KEY, &name)? {
                Some(public) => {
                    let wanted = [AttributeType::EcPoint];
                    pooled.session.get_attributes(public, &wanted).map(Some)
                }
                None => Ok(None),
            }
        })?;
        let found = found.ok_or_else(|| unusable(KEY_NOT_FOUND))?;
        let public = match found.first() {
            // The standard wraps the point in an OCTET STRING, and some tokens do not.
            Some(Attribute::EcPoint(point)) if point.len() <= POINT_BYTES + 2 => point
                .last_chunk::<POINT_BYTES>()
                .and_then(|point| PublicKey::from_der(point).ok()),
            _ => None,
        };
        let public = public.filter(|key| key.key_type() == KeyType::P256);
        let public = public.ok_or_else(|| unusable("is not P-256"))?;
        let key = Pkcs11Key {
            token: self.clone(),
            label: label.to_owned(),
            kid: public.thumbprint(),
            public,
        };
        let test_message = b"attp self-test";
        if !(key.public).verifies(Algorithm::Es256, test_message, &key.sign(test_message)?) {
            return Err(unusable(
                "has a public and a private part that do not match",
            ));
        }
        Ok(Arc::new(key))
    }

    /// Generates a key pair whose private key cannot be extracted from the token.
    pub fn generate(self: &Arc<Self>, label: &str) -> Result<Arc<dyn Signer>, CryptoError> {
        let common = [
            Attribute::Token(true),
            Attribute::Label(label.into()),
            Attribute::Id(label.into()),
        ];
        let curve = NistP256::OID.to_der();
        let curve = curve.map_err(|error| CryptoError::new(error.to_string()))?;
        let public = [Attribute::EcParams(curve), Attribute::Verify(true)];
        let private = [
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Sign(true),
        ];
        let (public, private) = (
            [&common[..], &public].concat(),
            [&common[..], &private].concat(),
        );
        let name = label.to_owned();
        self.with_session(MANAGEMENT_TIMEOUT, move |pooled| {
            // On a retry, the first attempt may have created the key before its reply was lost.
            if pooled.find(ObjectClass::PRIVATE_KEY, &name)?.is_none() {
                (pooled.session).generate_key_pair(&Mechanism::EccKeyPairGen, &public, &private)?;
            }
            Ok(())
        })?;
        self.load_key(label)
    }

    /// Runs `work` on a session. After any error it reconnects and retries once, because tokens
    /// differ in how they report a lost connection.
    fn with_session<T: Send + 'static>(
        self: &Arc<Self>,
        timeout: Duration,
        work: impl Fn(&mut TokenSession) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, CryptoError> {
        let token = self.clone();
        let result = self.pool.run(timeout, move || {
            token.try_once(&work).or_else(|(failed_id, _)| {
                token.reconnect(failed_id);
                token.try_once(&work).map_err(|(_, cause)| cause)
            })
        });
        let result = result.unwrap_or_else(|| Err("does not answer".into()));
        result.map_err(|cause| outage(&self.label, &cause))
    }

    /// Runs `work` on the next session in round-robin order. An error carries the `attempted_at` of
    /// the connection that failed.
    fn try_once<T>(
        &self,
        work: impl Fn(&mut TokenSession) -> Result<T, Error>,
    ) -> Result<T, (Instant, String)> {
        let connection = self
            .connection
            .read()
            .unwrap_or_else(PoisonError::into_inner);
        let failed = |cause| (connection.attempted_at, cause);
        let sessions = connection
            .sessions
            .as_ref()
            .map_err(|it| failed(it.cause.clone()))?;
        let next_session = self.next_session.fetch_add(1, Ordering::Relaxed);
        let pooled = sessions.get(next_session % sessions.len().max(1));
        let pooled = pooled.ok_or_else(|| failed("has no session".into()))?;
        let mut pooled = pooled.lock().unwrap_or_else(PoisonError::into_inner);
        work(&mut pooled).map_err(|error| failed(describe_error(&error)))
    }

    fn reconnect(&self, failed_id: Instant) {
        let mut connection = self
            .connection
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        let must_wait = |it: &ConnectError| {
            it.is_permanent || connection.attempted_at.elapsed() < RECONNECT_INTERVAL
        };
        if connection.attempted_at != failed_id
            || connection.sessions.as_ref().is_err_and(must_wait)
        {
            return;
        }
        // Close the old sessions first, because new sessions may be given the same handles.
        connection.sessions = Ok(Vec::new());
        // Some modules find their device again only after they are finalized and reinitialised.
        let _ = self.module.clone().finalize();
        connection.sessions = connect(&self.module, &self.label, &self.pin);
        connection.attempted_at = Instant::now();
        let connected = connection.sessions.is_ok();
        tracing::warn!(connected, "the PKCS#11 token failed, and was dialled again");
    }
}

const KEY_NOT_FOUND: &str = "was not found: one private and one public key must have this label";

impl TokenSession {
    /// Also `None` if several objects match, since picking one could sign with the wrong key.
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

impl Signer for Pkcs11Key {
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
        // Hash here: every token supports raw ECDSA, but not all support ECDSA with SHA-256.
        let (hash, label) = (sha256(message), self.label.clone());
        let signature = self.token.with_session(SIGN_TIMEOUT, move |pooled| {
            let key = pooled.private_key(&label)?;
            key.map(|key| pooled.session.sign(&Mechanism::Ecdsa, key, &hash))
                .transpose()
        })?;
        let missing = || format!("has lost its key: {:?} {KEY_NOT_FOUND}", self.label);
        signature.ok_or_else(|| outage(&self.token.label, &missing()))
    }
}

fn connect(
    module: &Pkcs11,
    label: &str,
    pin: &AuthPin,
) -> Result<Vec<Mutex<TokenSession>>, ConnectError> {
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
        return Err(ConnectError {
            cause: format!("is not there exactly once; the module has {labels:?}"),
            is_permanent: false,
        });
    };
    let first = module.open_rw_session(slot)?;
    match first.login(UserType::User, Some(pin)) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {}
        Err(error) => return Err(error.into()),
    }
    // A login applies to all sessions of the process. A small token may allow fewer sessions than
    // we ask for.
    let more = (1..SESSIONS).map_while(|_| module.open_rw_session(slot).ok());
    let pooled = |session| {
        Mutex::new(TokenSession {
            session,
            private_keys: HashMap::new(),
        })
    };
    Ok(std::iter::once(first).chain(more).map(pooled).collect())
}

impl From<Error> for ConnectError {
    fn from(error: Error) -> Self {
        use RvError::{PinIncorrect, PinInvalid, PinLenRange};
        match error {
            Error::Pkcs11(PinIncorrect | PinInvalid | PinLenRange, _) => Self {
                cause: "refused the PIN".into(),
                is_permanent: true,
            },
            error => Self {
                cause: describe_error(&error),
                is_permanent: false,
            },
        }
    }
}

/// Describes an error briefly. cryptoki's own message for a return value is a whole paragraph of
/// the specification.
fn describe_error(error: &Error) -> String {
    match error {
        Error::Pkcs11(value, function) => format!("answered {function:?} with {value:?}"),
        error => format!("failed: {error}"),
    }
}

fn outage(token: &str, cause: &str) -> CryptoError {
    CryptoError {
        message: format!("the PKCS#11 token {token:?} {cause}"),
        kind: CryptoErrorKind::TokenUnavailable,
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";

    #[test]
    fn an_outage_is_identified_by_its_kind_and_not_by_its_text() {
        let error = outage("t", "does not answer");
        assert_eq!(
            error.to_string(),
            r#"the PKCS#11 token "t" does not answer"#
        );
        assert!(error.is_outage());
        assert!(!CryptoError::new(error.message).is_outage());
    }

    /// SoftHSM reads its configuration path from the environment, so the test reruns itself in a
    /// child process with that variable set.
    #[test]
    #[ignore = "needs softhsm2"]
    fn signing_survives_lost_sessions() {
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
        let stdout = run(Command::new(std::env::current_exe().unwrap())
            .args(["--ignored", "signing_survives_lost_sessions"])
            .env("ATTP_TEST_TOKEN_IS_READY", "1"));
        assert!(stdout.contains("1 passed"), "{stdout}");
    }

    fn lose_sessions() {
        let token = Pkcs11Token::open(Path::new(MODULE), "t", "1234").unwrap();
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
            .with_session(MANAGEMENT_TIMEOUT, |pooled| pooled.session.logout())
            .unwrap();
        sign_from_many_threads();
        token.module.clone().finalize().unwrap();
        sign_from_many_threads();

        let secrecy = token.with_session(MANAGEMENT_TIMEOUT, |pooled| {
            let private = pooled.private_key("k")?.unwrap();
            let wanted = [AttributeType::NeverExtractable, AttributeType::Value];
            pooled.session.get_attributes(private, &wanted)
        });
        assert_eq!(secrecy.unwrap(), [Attribute::NeverExtractable(true)]);
    }
}
