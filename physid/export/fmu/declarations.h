/* The types of FMI 2.0 that interface.c uses, for a build without the standard's own headers. */
#include <stddef.h>

#if defined _WIN32 || defined __CYGWIN__
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

typedef void *fmi2Component, *fmi2FMUstate;
typedef const char *fmi2String;
typedef unsigned fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef char fmi2Byte;

typedef enum { fmi2OK = 0, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;

typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
