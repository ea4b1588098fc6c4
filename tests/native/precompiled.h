// Parsing these is most of the time that each source of the native tests takes to compile.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <functional>
#include <map>
#include <mutex>
#include <numeric>
#include <optional>
#include <span>
#include <vector>

#include "simd/vec.h"
