package attp.keycloak;

/** Why an agent's trust could not be had. The message never holds a secret. */
final class NoClaim extends Exception {
  private static final long serialVersionUID = 1L;

  enum Reason {
    /** The authority said no to this agent, for example because it is stopped. */
    REFUSED,
    /** The agent asks for tokens too often. */
    THROTTLED,
    /** The authority or its store gave no answer. */
    UNAVAILABLE,
    /** The mapper's settings are wrong, or do not match the authority's. */
    MISCONFIGURED
  }

  private final Reason reason;

  NoClaim(Reason reason, String message) {
    super(message, null, false, false);
    this.reason = reason;
  }

  Reason reason() {
    return reason;
  }
}
