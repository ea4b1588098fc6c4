# Builds and runs stress.cc under a sanitizer. It is not optimized, because it then compiles in
# seconds, and no access to memory is optimized away.
STRESS_SOURCES := tests/native/stress.cc \
	$(filter-out xla_ffi/handlers/%,$(wildcard xla_ffi/*/*.cc))
STRESS_CXX := $(CXX) -std=c++20 -g1 -Wall -Wextra -Werror -Ixla_ffi

define stress
build/stress-$(1)/precompiled.h.gch: tests/native/precompiled.h $(filter %.h,$(CXX_FILES))
	@mkdir -p $$(@D)
	@cp $$< $$(@D)
	@$(STRESS_CXX) $(2) $$< -o $$@

build/stress-$(1)/%.o: %.cc build/stress-$(1)/precompiled.h.gch
	@mkdir -p $$(@D)
	@$(STRESS_CXX) $(2) -include build/stress-$(1)/precompiled.h -c $$< -o $$@

build/stress-$(1)/passed: $(STRESS_SOURCES:%.cc=build/stress-$(1)/%.o)
	@$(CXX) $(2) -pthread $$^ -o $$(@D)/stress
	$(3) $$(@D)/stress
	touch $$@
endef

# ThreadSanitizer cannot start under the wide address randomization of recent Linux kernels.
FIXED_ADDRESSES := $(shell setarch -R true 2>/dev/null && echo setarch -R)
$(eval $(call stress,thread,-fsanitize=thread,$(FIXED_ADDRESSES)))
$(eval $(call stress,address,-fsanitize=address -fsanitize=undefined -fno-sanitize-recover=all))
